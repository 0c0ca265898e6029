// The equity and price charts of a run. They share one stretch of time, and load its detail on zoom.

import { go, hrefWith } from "./address.js";
import { linesLegend, paneCharts } from "./agent_lines.js";
import { fill, h } from "./dom.js";
import { equityFigure, equityLegend } from "./equity_chart.js";
import { DAY_MS, duration } from "./format.js";
import { card, isUnderWay, legend, select } from "./parts.js";
import { plot } from "./plot.js";
import { PRICE_LEGEND, priceFigure } from "./price_chart.js";
import { ZOOM_HINT, spanOf, zoomButtons, zoomTo } from "./zoom.js";

export function chartCards(run, signal) {
  const { symbols, start_at: startAt } = run.overview.config.market;
  // A run under way grows across its whole range. One that has stopped is shown as far as it got.
  const whole = ({ run: info, end_at: endAt } = run.overview) => ({ start: startAt, end: isUnderWay(info) || !info.through ? endAt : Date.parse(info.through) });
  const chart = (label, onPoint) => plot({ label, size: "tall", signal, onPoint, onZoom: zoomTo });
  const equity = chart("Equity and drawdown over time", (point) => go(run.auditHref({ at: point.customdata })));
  const toAudit = (point) => go(run.auditHref({ ...point.customdata, symbol: symbols.length > 1 ? picker.value : null }));
  const prices = chart("Candles with entries and exits", toAudit);
  const panes = paneCharts(signal, toAudit);
  const [detail, equityNames, priceNames] = [h("span"), h("div", {}, legend(equityLegend())), h("div", {}, legend(PRICE_LEGEND))];
  // A line that names no symbol has no place among the prices of one of several.
  const isOnCandles = (line) => line.pane === "price" && (line.symbol != null || symbols.length === 1);
  const onchange = () => go(hrefWith({ symbol: picker.value }));
  const picker = select({ "aria-label": "Symbol", onchange }, symbols.map((symbol) => [symbol, symbol]));
  let latest = 0;

  function show(query) {
    const turn = ++latest;
    const span = spanOf(query);
    const load = (target, reading, draw) =>
      reading.then(
        (answer) => turn === latest && draw(answer),
        (error) => turn === latest && target.fail(error, () => show(query)),
      );
    const symbol = symbols.includes(query.symbol) ? query.symbol : undefined;
    picker.value = symbol ?? run.overview.busiest_symbol;
    return Promise.all([
      load(equity, run.source.equity(span), (answer) => {
        fill(equityNames, legend(equityLegend(answer.benchmark && run.overview.benchmark.name)));
        return equity.draw(() => equityFigure(answer, span ?? whole()));
      }),
      load(prices, run.source.prices(symbol, span), (answer) => {
        fill(detail, describe(answer));
        const onCandles = answer.lines.filter(isOnCandles);
        const byPane = Map.groupBy(answer.lines.filter((line) => !isOnCandles(line)), ({ pane }) => pane);
        fill(priceNames, legend([...PRICE_LEGEND, ...linesLegend(onCandles)]));
        return Promise.all([prices.draw(() => priceFigure(answer, span ?? whole(), onCandles)), ...panes.draw(byPane, span ?? whole())]);
      }),
    ]);
  }

  return {
    equity: card({ title: "Equity", hint: `${ZOOM_HINT} Click a point to see the decision there.`, tools: zoomButtons(whole) }, equityNames, equity.element),
    prices: card({ title: "Price and fills", hint: detail, tools: [symbols.length > 1 && picker, zoomButtons(whole)] }, priceNames, prices.element, panes.element),
    show,
  };
}

function describe({ candle_ms: candleMs, open_at: opens, fills_per_mark: stride, lines_left_out: leftOut }) {
  if (!candleMs) return "No bars in this stretch.";
  const fills = stride > 1 ? `One fill in ${stride} is marked; zoom in for more.` : "Click a fill to see why it was made.";
  // A day's bar of a stock lasts only as long as its session.
  const isSession = candleMs < DAY_MS && opens.length > 1 && opens.every((at, row) => !row || at - opens[row - 1] > 0.9 * DAY_MS);
  return `${duration(isSession ? DAY_MS : candleMs)} candles. ${fills}${leftOut ? ` ${leftOut} more of the agent's lines are not drawn.` : ""}`;
}
