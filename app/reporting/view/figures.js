// A run's figures in their groups. The server names them and gives their units.

import { h } from "./dom.js";
import { inUnit } from "./format.js";
import { card, facts } from "./parts.js";

/** `beside` has a benchmark's `name` and those of the `figures` that it has too. */
export function figuresCard(title, figures, beside) {
  const theirs = new Map(beside?.figures.map((figure) => [figure.name, figure]));
  function fact({ name, label, value, unit }) {
    const other = theirs.has(name) && h("div", { class: "hint faint" }, h("bdi", {}, beside.name), " ", inUnit(theirs.get(name).value, unit));
    return [[h("span", { title: name }, label), other], inUnit(value, unit)];
  }
  const groups = [...Map.groupBy(figures, ({ group }) => group)];
  if (groups.length < 3) return card({ title }, facts(figures.map(fact), "in-columns"));
  return card({ title }, h("div", { class: "masonry groups" }, groups.map(([group, own]) => h("div", {}, h("h4", {}, group), facts(own.map(fact))))));
}
