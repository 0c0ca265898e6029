// The newest part of what the agent could see at a tick, and its account.

import { h } from "./dom.js";
import { amount, time, usd, words } from "./format.js";
import { change, facts, select } from "./parts.js";
import { plot } from "./plot.js";
import { priceFigure } from "./price_chart.js";

const SHOWN_HEADLINES = 3;
const BAR_FIELDS = ["symbol", "open_at", "close_at", "open", "high", "low", "close"];

export function whatWasSeen({ seen, portfolio, decision }, usualSymbol, signal) {
  const symbols = Object.keys(seen.bars).filter((symbol) => seen.bars[symbol].length);
  const likeliest = [decision?.followed[0]?.symbol, usualSymbol, symbols[0]].find((symbol) => symbols.includes(symbol));
  const chart = plot({ label: "The latest bars", signal });
  const draw = () => chart.draw(() => priceFigure(candlesOf(seen.bars[picker.value])));
  const picker = select({ "aria-label": "Symbol", onchange: draw }, symbols.map((symbol) => [symbol, symbol]), likeliest);
  draw();
  return [
    h("div", { class: "seen" }, h("div", {}, symbols.length > 1 && picker, chart.element), account(portfolio, seen, likeliest)),
    headlines(seen.news.toReversed()),
  ];
}

function candlesOf(bars) {
  const columns = Object.fromEntries(BAR_FIELDS.map((name, index) => [name, bars.map((bar) => bar[index])]));
  return { ...columns, candle_ms: columns.close_at[0] - columns.open_at[0], marks: [], fixed: true };
}

function account({ equity, cash, positions, orders }, seen, symbol) {
  const funding = seen.funding.find((each) => each.symbol === symbol);
  const held = (position) => [
    `${position.qty > 0 ? "Long" : "Short"} ${position.symbol}`,
    [`${amount(Math.abs(position.qty))} at ${amount(position.entry_price)}`, h("div", {}, change(usd, position.unrealized_pnl_usd))],
  ];
  const resting = (order) => [
    `Order ${order.order_id}, ${words(order.kind)}`,
    `${order.side} ${amount(order.qty)} ${order.symbol}${order.price == null ? "" : ` at ${amount(order.price)}`}`,
  ];
  return facts([
    [`${symbol} close`, amount(seen.bars[symbol].at(-1)[BAR_FIELDS.indexOf("close")])],
    funding && ["Last funding rate", `${amount(funding.rate * 100)}%`],
    ["Equity", usd(equity)],
    ["Cash", usd(cash)],
    ...(positions.length ? positions.map(held) : [["Position", "None"]]),
    ...orders.map(resting),
  ]);
}

function headlines(news) {
  if (!news.length) return null;
  const entry = ({ published_at: at, title, source, summary }) =>
    h("li", {}, h("time", {}, time(at)), h("span", {}, h("bdi", {}, title), " ", h("bdi", { class: "hint" }, [source, summary].filter(Boolean).join(": "))));
  const list = (items) => h("ul", { class: "entries" }, items.map(entry));
  const earlier = news.slice(SHOWN_HEADLINES);
  return [list(news.slice(0, SHOWN_HEADLINES)), earlier.length > 0 && h("details", { class: "more" }, h("summary", {}, "Earlier headlines"), list(earlier))];
}
