// One figure over two keys of a sweep's grid. Each cell leads to its run.

import { go, href, hrefWith } from "../view/address.js";
import { h } from "../view/dom.js";
import { asText, inUnit, pct, sentence } from "../view/format.js";
import { card, heat, select } from "../view/parts.js";

/** `stage` is the sweep, or one window of a walk forward. Its variants come best first. */
export function heatMapCard({ sweep, metrics }, stage, query) {
  const keys = Object.keys(sweep.grid);
  const across = keys.includes(query.across) ? query.across : keys[0];
  const down = [query.down, ...keys].find((key) => keys.includes(key) && key !== across);
  const name = Object.hasOwn(metrics, query.metric) ? query.metric : sweep.rank_by;
  const { unit, better, break_even: even } = metrics[name];
  const format = (value) => (unit === "pct" && better === "higher" ? pct(value, true) : inUnit(value, unit));
  // How good a value is, above or below zero.
  const strength = (value) => (better && even != null && typeof value === "number" ? (value - even) * (better === "lower" ? -1 : 1) : 0);
  const place = (x, y) => JSON.stringify([x, y]);
  const cells = new Map(stage.variants.toReversed().map((variant) => [place(variant.settings[across], variant.settings[down]), variant]));
  const valueOf = (variant) => (variant.status === "complete" ? variant.metrics[name] : null);
  const largest = Math.max(...[...cells.values()].map(valueOf).filter((value) => value != null).map((value) => Math.abs(strength(value))));

  function cell(variant) {
    if (!variant) return h("td", {}, h("span", { class: "hint", title: "Not in the sample" }, "–"));
    const value = valueOf(variant);
    const attributes = { href: href(["runs", variant.run_id]), title: variant.run_id, class: variant.rank === 1 && "best" };
    const text = variant.status === "complete" ? format(value) : h("span", { class: "hint" }, sentence(variant.status));
    return h("td", {}, h("a", { ...attributes, style: value != null && heat(strength(value) / largest) }, text));
  }

  const picker = (label, key, options, chosen) => select({ "aria-label": label, onchange: ({ target }) => go(hrefWith({ [key]: target.value })) }, options, chosen);
  const axisOptions = (prefix) => keys.map((key) => [key, `${prefix}: ${key}`]);
  const tools = [
    sweep.walk_forward && picker("Window", "window", sweep.windows.map(({ number }) => [String(number), `Training window ${number}`]), String(stage.number)),
    keys.length > 2 && [picker("Across", "across", axisOptions("Across"), across), picker("Down", "down", axisOptions("Down"), down)],
    picker("Figure", "metric", Object.entries(metrics).map(([key, { label }]) => [key, label]), name),
  ];
  const head = h("tr", {}, h("th"), sweep.grid[across].map((x) => h("th", { scope: "col" }, asText(x).slice(0, 60))));
  const row = (y) => h("tr", {}, h("th", { scope: "row" }, down && asText(y).slice(0, 60)), sweep.grid[across].map((x) => cell(cells.get(place(x, y)))));
  const hint = [
    h("code", {}, across),
    " across",
    down && [", ", h("code", {}, down), " down"],
    keys.length > 2 ? ". Each cell is the best-ranked over the other keys." : ". The best-ranked is outlined.",
  ];
  const grid = h("table", { class: "heat grid" }, h("thead", {}, head), h("tbody", {}, (down ? sweep.grid[down] : [undefined]).map(row)));
  return card({ title: "Heat map", hint, tools }, h("div", { class: "scrolls" }, grid));
}
