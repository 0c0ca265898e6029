// The newest part of what the agent could see at a tick, and its account.

import { go, hrefWith } from "./address.js";
import { h } from "./dom.js";
import { amount, iso, time, usd } from "./format.js";
import { kindText, orderText } from "./orders.js";
import { change, entries, facts, foremost, more, select } from "./parts.js";
import { plot } from "./plot.js";
import { priceFigure } from "./price_chart.js";
import { empty } from "./states.js";

const SHOWN_HEADLINES = 3;
const BAR_FIELDS = ["symbol", "open_at", "close_at", "open", "high", "low", "close"];

export function whatWasSeen({ at, seen, portfolio }, symbol, signal) {
  const symbols = Object.keys(seen.bars);
  const bars = seen.bars[symbol] ?? [];
  const onchange = ({ target }) => go(hrefWith({ symbol: target.value, at: iso(at), order: null }));
  const picker = symbols.length > 1 && select({ "aria-label": "Symbol", onchange }, symbols.map((each) => [each, each]), symbol);
  const chart = bars.length ? plot({ label: `The latest bars of ${symbol}`, signal }) : null;
  chart?.draw(() => priceFigure(candlesOf(bars)));
  return [
    h("div", { class: "seen" }, h("div", {}, picker, chart?.element ?? empty(null, `${symbol} had no bars yet.`)), account(portfolio, seen, symbol)),
    headlines(seen.news.toReversed()),
  ];
}

/** The values that the agent read through `ctx.feature`, by symbol and then by column. */
export function featuresRead(features, symbol) {
  const rows = Object.entries(features ?? {});
  const value = (each) => (each == null ? "NaN" : typeof each === "number" ? amount(each) : String(each));
  const entry = ([name, columns]) =>
    h("li", {}, h("bdi", {}, name), h("span", { class: "pairs" }, Object.entries(columns).map(([column, each]) => h("code", {}, `${column} = ${value(each)}`))));
  return rows.length > 0 && [h("h4", {}, "Features that it read"), entries(rows, entry, ([name]) => name === symbol)];
}

function candlesOf(bars) {
  const columns = Object.fromEntries(BAR_FIELDS.map((name, index) => [name, bars.map((bar) => bar[index])]));
  return { ...columns, candle_ms: columns.close_at[0] - columns.open_at[0], marks: [], fixed: true };
}

function account({ equity, cash, positions, orders }, seen, symbol) {
  const bar = seen.bars[symbol]?.at(-1);
  const funding = seen.funding.find((each) => each.symbol === symbol);
  const held = (position) => [
    `${position.qty > 0 ? "Long" : "Short"} ${position.symbol}`,
    [`${amount(Math.abs(position.qty))} at ${amount(position.entry_price)}`, h("div", {}, change(usd, position.unrealized_pnl_usd))],
  ];
  const resting = (order) => [`Order ${order.order_id}, ${kindText(order.kind)}`, orderText(order)];
  const [shown, others] = foremost([...positions, ...orders], (each) => each.symbol === symbol).map((list) => list.map((each) => ("order_id" in each ? resting(each) : held(each))));
  const figures = facts([
    bar && [`${symbol} close`, amount(bar[BAR_FIELDS.indexOf("close")])],
    funding && [`${symbol} funding rate`, `${amount(funding.rate * 100)}%`],
    ["Equity", usd(equity)],
    ["Cash", usd(cash)],
    !positions.length && ["Position", "None"],
    ...shown,
  ]);
  return h("div", {}, figures, others.length > 0 && more(`${others.length} more positions and orders`, facts(others)));
}

function headlines(news) {
  if (!news.length) return null;
  const entry = ({ published_at: at, title, source, summary }) =>
    h("li", {}, h("time", {}, time(at)), h("span", {}, h("bdi", {}, title), " ", h("bdi", { class: "hint" }, [source, summary].filter(Boolean).join(": "))));
  const list = (items) => h("ul", { class: "entries" }, items.map(entry));
  const earlier = news.slice(SHOWN_HEADLINES);
  return [list(news.slice(0, SHOWN_HEADLINES)), earlier.length > 0 && more("Earlier headlines", list(earlier))];
}
