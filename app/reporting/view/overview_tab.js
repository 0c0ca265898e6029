// A run at a glance.

import { moneyCard, refusalsCard } from "./breakdowns.js";
import { bySymbolCard } from "./by_symbol.js";
import { chartCards } from "./chart_cards.js";
import { fill, h, refill } from "./dom.js";
import { figuresCard } from "./figures.js";
import { headline } from "./headline.js";
import { luckCard } from "./luck.js";
import { monthsCard } from "./months.js";
import { isUnderWay, warnings } from "./parts.js";

export function overviewTab(run, signal) {
  const [above, symbols, below] = [0, 1, 2].map(() => h("div", { class: "stack" }));
  const charts = chartCards(run, signal);
  let shown;

  function show(query) {
    const { overview } = run;
    if (overview !== shown) {
      fill(above, warnings(overview.run.warnings, " about these figures"), headline(overview));
      fill(
        below,
        overview.months.length > 0 && monthsCard(overview.months),
        h("div", { class: "columns" }, moneyCard(overview), refusalsCard(run), !isUnderWay(overview.run) && luckCard(run)),
        figuresCard("All metrics", overview.figures, { name: overview.benchmark.name, figures: overview.benchmark_figures }),
      );
    }
    refill(symbols, overview.by_symbol.length > 1 && bySymbolCard(overview, query, charts.prices));
    shown = overview;
    return charts.show(query);
  }
  return { element: h("div", { class: "stack" }, above, charts.equity, charts.prices, symbols, below), show };
}
