// What each symbol earned, and when it was held.

import { hrefWith } from "./address.js";
import { h, reveal } from "./dom.js";
import { count, pct, quantity, rate, usd } from "./format.js";
import { card, change, legend } from "./parts.js";
import { sorted } from "./rows.js";
import { pageRequest, pager, table } from "./table.js";

const PAGE_SIZE = 15;
const SIDES = { " ": "transparent", l: "var(--up)", s: "var(--down)", b: "var(--amber)" };
const LEGEND = [["Long", "up"], ["Short", "down"], ["Both in turn", "amber"]].map(([label, token]) => ({ label, token, shape: "area" }));

/** A row shows its symbol in `chart`. */
export function bySymbolCard({ by_symbol: results, held, config }, query, chart) {
  const figure = (label, field, format, minor) => ({ label, sort: field, figure: true, minor, cell: (row) => format(row[field]) });
  const link = (row) => hrefWith({ symbol: row.symbol });
  const columns = [
    { label: "Symbol", sort: "symbol", wraps: true, cell: (row) => [h("a", { href: link(row) }, row.symbol), h("div", { class: "narrow" }, strip(held[row.symbol]))] },
    { label: "Position over time", minor: true, cell: (row) => strip(held[row.symbol]) },
    figure("PnL", "pnl_usd", (value) => change(usd, value)),
    figure("Unrealised", "unrealized_pnl_usd", (value) => change(usd, value), true),
    figure("Held at the end", "qty", quantity, true),
    figure("Trades", "total_trades", count, true),
    figure("Win rate", "win_rate", rate, true),
    figure("Fees", "fees_usd", usd, true),
    config.market.kind === "perp" && figure("Funding paid", "funding_usd", usd, true),
    figure("Buy and hold", "buy_and_hold_return_pct", (value) => pct(value, true)),
  ].filter(Boolean);
  const { sort = "-pnl_usd", offset } = pageRequest(query, PAGE_SIZE);
  const rows = table(columns, sorted(results, sort).slice(offset, offset + PAGE_SIZE), { sort, link });
  rows.querySelector("tbody").addEventListener("click", () => reveal(chart));
  const hint = "PnL is net of fees and funding, and includes what is unrealised. Choose a symbol to see its chart.";
  return card({ title: "By symbol", hint, tools: legend(LEGEND), flush: true }, rows, pager({ total: results.length, offset }, PAGE_SIZE));
}

/** From a letter for each equal part of the run. */
function strip(sides = " ") {
  const share = (index) => `${(100 * index) / sides.length}%`;
  const stops = [...sides.matchAll(/(.)\1*/g)].map(({ 0: same, 1: side, index }) => `${SIDES[side]} ${share(index)} ${share(index + same.length)}`);
  return h("i", { class: "strip", style: { "background-image": `linear-gradient(to right, ${stops.join()})` } });
}
