// Where two runs part ways.

import { href } from "../view/address.js";
import { classes, h } from "../view/dom.js";
import { asText, iso, time } from "../view/format.js";
import { callout, card } from "../view/parts.js";
import { reasoning, verdicts } from "../view/reasoning.js";
import { region } from "../view/states.js";
import { table } from "../view/table.js";
import { get, route } from "./api.js";
import { runSource } from "./run_source.js";

const SILENCES = { hold: "It was asked, and held.", not_asked: "It was not asked." };

/** `load()` reads it, and reads it again once the runs have moved. */
export function differenceCard(one, other, signal) {
  async function read() {
    const diff = await get(route`/runs/${one}/diff/${other}`, {}, signal);
    const first = diff.first_differing_decision;
    const [a, b] = await Promise.all([one, other].map((id) => first && runSource(id, signal).audit({ at: first.at })));
    // A run whose ticks fall elsewhere answers with an earlier one.
    const there = (audit) => (audit?.at === first?.at ? audit : null);
    return { diff, audits: { a: there(a), b: there(b) } };
  }
  const { element, load } = region(read, render, { class: "stack" });
  return { element: card({ title: "First differing decision", hint: `${one} against ${other}` }, element), load };
}

function render({ diff, audits }) {
  const first = diff.first_differing_decision;
  const isUnfinished = [diff.statuses.a, diff.statuses.b].some((status) => status !== "complete");
  if (diff.identical && !isUnfinished) return callout("good", "The two runs are identical", h("p", {}, "They have the same digest."));

  function side(name) {
    const { decision, outcome } = audits[name] ?? {};
    return h(
      "div",
      { class: "side stack" },
      h("h3", {}, h("a", { href: href(["runs", diff[name], "decisions"], { at: iso(first.at) }) }, diff[name])),
      first[name] ? decision && verdicts(decision) : h("p", { class: "hint" }, "Proposed nothing at this tick. ", outcome ? SILENCES[outcome] : "It has no tick at this time."),
      decision && reasoning(decision),
    );
  }

  const value = (name) => ({ label: h("div", { class: "run-title" }, diff[name]), wraps: true, cell: ([, pair]) => (pair[name] == null ? "not set" : asText(pair[name])) });
  const isInTexts = (key) => diff.texts.some(({ name }) => name === key || (key === "agent.source" && !name.startsWith("agent.params.")));
  const changes = Object.entries(diff.spec_changes).filter(([key]) => !isInTexts(key));
  return [
    !diff.same_ticks && callout("warn", "These runs had different market data", h("p", {}, "Their results are not like for like.")),
    (!first || isUnfinished) && h("p", {}, diff.agreement),
    first && [h("p", {}, "At ", h("strong", {}, `${time(first.at)} UTC`)), h("div", { class: "columns" }, ["a", "b"].map(side))],
    changes.length > 0 && h("div", { class: "side bare" }, table([{ label: "Setting", cell: ([key]) => h("code", {}, key) }, value("a"), value("b")], changes)),
    diff.texts.map((text) => textChange(text, diff)),
  ];
}

/** From the unified format, whose first two lines name the sides. */
function textChange({ name, diff: text }, { a, b }) {
  const kindOf = (line) => ({ "-": "removed", "+": "added", "@": "hint" })[line[0]];
  const lines = text.split("\n").slice(2).map((line) => h("div", { class: classes(kindOf(line)) }, line));
  const title = h("h3", {}, h("code", {}, name), h("span", { class: "hint" }, ` − is ${a}, + is ${b}`));
  return h("div", { class: "side stack" }, title, h("pre", { class: "text-change", tabindex: 0 }, lines));
}
