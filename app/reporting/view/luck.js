// Whether a run's timing beat chance.

import { fill, h } from "./dom.js";
import { count, pct, rate } from "./format.js";
import { card, facts } from "./parts.js";
import { region } from "./states.js";

/** It takes a pass over all the ticks, so the app waits to be asked. A report holds the answer. */
export function luckCard({ source }) {
  const answer = region(source.luck, findings, { class: "stack" });
  const body = h("div", {}, h("button", { onclick: test }, "Test the timing"));

  function test() {
    fill(body, answer.element);
    answer.load();
  }

  if (source.isStored) test();
  return card({ title: "Was it luck?", hint: "The same positions, shifted in time against the same prices." }, body);
}

function findings(luck) {
  const figures = [
    ["Shifts that do as well (p)", `${rate(luck.p_value)} of ${count(luck.shifts)}`],
    ["The run's gain", pct(luck.gain_pct, true)],
    ["The median shift's", pct(luck.median_gain_pct, true)],
    ["What one shift in 20 reaches", pct(luck.lucky_gain_pct, true)],
  ];
  return [
    h("p", {}, luck.verdict),
    luck.p_value != null && [facts(figures), h("p", { class: "hint" }, "Gains are sums of each bar's return before costs, so they are not the run's return.")],
  ];
}
