// Where two runs part ways.

import { href } from "../view/address.js";
import { h } from "../view/dom.js";
import { asText, iso, time } from "../view/format.js";
import { callout, card } from "../view/parts.js";
import { reasoning, verdicts } from "../view/reasoning.js";
import { region } from "../view/states.js";
import { table } from "../view/table.js";
import { get, route } from "./api.js";
import { runSource } from "./run_source.js";

export function differenceCard({ run: one }, { run: other }, signal) {
  async function read() {
    const diff = await get(route`/runs/${one.run_id}/diff/${other.run_id}`, {}, signal);
    const first = diff.first_differing_decision;
    const audit = (side) => first?.[side] && runSource(diff[side], signal).audit({ at: first.at });
    const [a, b] = await Promise.all(["a", "b"].map(audit));
    return { diff, decisions: { a: a?.decision, b: b?.decision } };
  }
  const body = region(read, render, { class: "stack" });
  body.load();
  return card({ title: "First differing decision", hint: `${one.run_id} against ${other.run_id}` }, body.element);
}

function render({ diff, decisions }) {
  if (diff.identical) return callout("good", "The two runs are identical", h("p", {}, "They have the same digest."));
  const first = diff.first_differing_decision;
  const side = (name) =>
    h(
      "div",
      { class: "side stack" },
      h("h3", {}, h("a", { href: href(["runs", diff[name], "decisions"], { at: iso(first.at) }) }, diff[name])),
      decisions[name] ? [verdicts(decisions[name]), reasoning(decisions[name])] : h("p", { class: "hint" }, "Proposed nothing at this tick."),
    );
  const value = (name) => ({ label: h("div", { class: "run-title" }, diff[name]), wraps: true, cell: ([, pair]) => (pair[name] == null ? "not set" : asText(pair[name])) });
  const changes = Object.entries(diff.spec_changes);
  return [
    !diff.same_ticks && callout("warn", "These runs had different market data", h("p", {}, "Their results are not like for like.")),
    first ? [h("p", {}, "At ", h("strong", {}, `${time(first.at)} UTC`)), h("div", { class: "columns" }, ["a", "b"].map(side))] : h("p", {}, "They proposed the same actions at every tick."),
    changes.length > 0 && h("div", { class: "side bare" }, table([{ label: "Setting", cell: ([key]) => h("code", {}, key) }, value("a"), value("b")], changes)),
  ];
}
