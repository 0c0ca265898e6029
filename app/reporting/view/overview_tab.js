// A run at a glance.

import { moneyCard, refusalsCard } from "./breakdowns.js";
import { chartCards } from "./chart_cards.js";
import { fill, h } from "./dom.js";
import { counted, inUnit } from "./format.js";
import { headline } from "./headline.js";
import { monthsCard } from "./months.js";
import { callout, card, facts } from "./parts.js";

export function overviewTab(run, signal) {
  const [above, below] = [h("div", { class: "stack" }), h("div", { class: "stack" })];
  const charts = chartCards(run, signal);
  let shown;

  function show(query) {
    const { overview } = run;
    if (overview !== shown) {
      fill(above, warnings(overview.run.warnings), headline(overview));
      fill(
        below,
        overview.months.length > 0 && monthsCard(overview.months),
        h("div", { class: "columns" }, moneyCard(overview), refusalsCard(run)),
        figuresCard("All metrics", overview.figures),
      );
    }
    shown = overview;
    return charts.show(query);
  }
  return { element: h("div", { class: "stack" }, above, charts.element, below), show };
}

export function figuresCard(title, figures) {
  const fact = ({ name, label, value, unit }) => [h("span", { title: name }, label), inUnit(value, unit)];
  return card({ title }, facts(figures.map(fact), "in-columns"));
}

function warnings(lines) {
  if (!lines.length) return null;
  const list = h("ul", {}, lines.map((line) => h("li", {}, line)));
  return callout("warn", `${counted(lines.length, "warning")} about these figures`, list);
}
