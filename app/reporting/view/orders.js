// Orders, and what became of them, in words.

import { h } from "./dom.js";
import { amount, counted, pct, rate, sentence, time, usd, words } from "./format.js";
import { change, pill } from "./parts.js";

const KINDS = { stop_limit: "stop-limit", data_end: "end of its data" };
const symbolOf = ({ symbol }) => h("bdi", {}, symbol);
const aside = (...parts) => h("span", { class: "hint" }, ` ${parts.filter(Boolean).join(", ")} `);

export function kindText(kind) {
  return KINDS[kind] ?? words(kind);
}

export function tagPill(tag) {
  return tag ? h("bdi", { class: "pill tag", title: tag }, tag) : null;
}

/** A waiting order. A trailing stop's price is its level at the tick shown. */
export function orderText(order) {
  const { kind, price, limit, target_weight: weight, target_qty: target } = order;
  const size = order.whole_position ? "the whole position in" : amount(order.qty);
  const aim = kind === "target" ? `hold ${weight == null ? amount(target) : `${rate(weight)} of equity in`}` : `${order.side} ${size}`;
  const terms = [
    limit != null && `limit ${amount(limit)}`,
    kind === "trailing_stop" && `trailing by ${pct(order.trail_pct)}`,
    order.reduce_only && !order.whole_position && order.parent_id == null && "reduce-only",
    order.expires_at != null && `until ${time(order.expires_at)}`,
  ];
  return [`${aim} `, symbolOf(order), price != null && ` at ${amount(price)}`, aside(...terms), tagPill(order.tag)];
}

const EVENTS = {
  fill: (fill) => [
    h("strong", {}, `${fill.side === "buy" ? "Bought" : "Sold"} ${amount(fill.qty)} `, symbolOf(fill), ` at ${amount(fill.price)}`),
    aside(kindText(fill.kind), fill.liquidity, `fee ${usd(fill.fee)}`),
    tagPill(fill.tag),
    fill.remaining != null && pill("partial", `Partial: ${amount(fill.remaining)} still to fill`),
    fill.kind === "liquidation" && pill("liquidation"),
    fill.ambiguous && pill("ambiguous", "Ambiguous: the worse order of prices was assumed"),
  ],
  order_cancelled: (event) => [`Order ${event.order_id} in `, symbolOf(event), " was cancelled", aside([words(event.reason), event.detail].filter(Boolean).join(": "))],
  order_changed: (event) => [
    `Order ${event.order_id} in `,
    symbolOf(event),
    event.reason === "trailed" ? ` trailed to ${amount(event.price)}` : ` was ${event.reason}`,
    event.reason !== "trailed" && aside(`now ${amount(event.qty)} at ${event.price == null ? "the market" : amount(event.price)}`),
  ],
  funding: (event) => ["Funding on ", symbolOf(event), " ", change(usd, event.amount), aside(`at ${amount(event.rate * 100)}%`)],
  interest: ({ amount: paid, days, balance, borrow_fees: fees = {} }) => [
    "Interest ",
    change(usd, paid),
    aside(`${counted(days, "day")} on a balance of ${usd(balance)}`, ...Object.entries(fees).map(([symbol, fee]) => `${usd(fee)} to borrow ${symbol}`)),
  ],
  dividend: (event) => ["Dividend on ", symbolOf(event), " ", change(usd, event.amount), aside(`${amount(event.per_share)} a share`)],
  split: (event) => [symbolOf(event), ` split ${amount(event.ratio)} for 1`, aside(event.odd_lot != null && `${amount(event.odd_lot)} settled in cash`)],
  shortfall: (event) => [`A loss of ${usd(event.amount)} went beyond the margin`, aside(event.symbol)],
  halted: ({ limit, until }) => [`${sentence(limit)} halted trading`, aside(until == null ? "for the rest of the run" : `until ${time(until)}`)],
};

export function isDescribed({ type }) {
  return type in EVENTS;
}

export function eventText(event) {
  return EVENTS[event.type](event);
}
