// One spec run several times: how far its figures spread, and whether its variants differ by more.

import { h } from "../view/dom.js";
import { asText, inUnit } from "../view/format.js";
import { card } from "../view/parts.js";
import { table } from "../view/table.js";

export function repeatCards({ repeat, metrics, shown }) {
  const variants = repeat.variants.length ? repeat.variants : [{ settings: {}, metrics: repeat.metrics }];
  const describe = ({ settings }) => Object.entries(settings).map(([key, value]) => `${key} = ${asText(value).slice(0, 60)}`).join(", ") || "Every run";
  function spread(name) {
    const text = (value) => inUnit(value, metrics[name].unit);
    const cell = ({ median, low, high } = {}) => [text(median), low != null && h("div", { class: "hint" }, `${text(low)} to ${text(high)}`)];
    return { label: metrics[name].label, figure: true, cell: (variant) => cell(variant.metrics[name]) };
  }
  const hint = `The median of ${repeat.times} runs, over the lowest and the highest.`;
  return [
    repeat.contrasts.length > 0 && card({ title: "Verdict" }, repeat.contrasts.map(({ verdict }) => h("p", {}, verdict))),
    card({ title: "Spread", hint, flush: true }, table([{ label: "", wraps: true, cell: describe }, ...shown.map(spread)], variants)),
  ];
}
