// A run's trades and signals. Each leads to the decision behind it.

import { h } from "./dom.js";
import { figuresCard } from "./figures.js";
import { MISSING, duration, pct, price, quantity, sentence, time, usd } from "./format.js";
import { kindText, tagPill } from "./orders.js";
import { card, change, pill } from "./parts.js";
import { empty, region } from "./states.js";
import { pageRequest, pager, table } from "./table.js";

const figure = (label, field, format, minor) => ({ label, sort: field, figure: true, minor, cell: (row) => format(row[field]) });
const SYMBOL = { label: "Symbol", sort: "symbol", cell: (row) => row.symbol };
const SIDE = { label: "Side", sort: "side", cell: (row) => pill(row.side) };
const tagLine = (tag) => (tag ? h("div", {}, tagPill(tag)) : null);
const OUTCOME = [
  figure("PnL", "pnl_usd", (value) => change(usd, value)),
  figure("Return", "return_pct", (value) => change(pct, value), true),
];

export function tradesTab(run) {
  const link = (order, text) => h("a", { href: run.auditHref({ order }) }, text);
  const exit = (trade) => (trade.closed_at == null ? pill("open") : link(trade.exit_order_id, time(trade.closed_at)));
  const opened = (trade) => [link(trade.entry_order_id, time(trade.opened_at)), tagLine(trade.tag), h("div", { class: "narrow hint" }, trade.closed_at != null && "to ", exit(trade))];
  const hasSeveral = run.overview.config.market.symbols.length > 1;
  const columns = [
    { label: "Opened (UTC)", sort: "opened_at", cell: opened },
    { label: "Closed", sort: "closed_at", minor: true, cell: (trade) => [exit(trade), tagLine(trade.exit_tag)] },
    { ...SYMBOL, minor: !hasSeveral, cell: (trade) => [trade.symbol, h("div", { class: "narrow" }, pill(trade.side))] },
    { ...SIDE, minor: hasSeveral },
    figure("Quantity", "qty", quantity, true),
    figure("Entry", "entry_price", price, true),
    figure("Exit", "exit_price", price, true),
    { label: "Closed by", sort: "exit_kind", minor: true, cell: closedBy },
    figure("Fees", "fees_usd", usd, true),
    run.overview.config.market.kind === "perp" && figure("Funding paid", "funding_usd", usd, true),
    run.overview.config.market.kind === "margin" && figure("Borrow fees", "borrow_fees_usd", usd, true),
    ...OUTCOME,
  ].filter(Boolean);
  const rows = pagedRows(run, "trades", columns, "opened_at", (trade) => ({ order: trade.entry_order_id }));
  const hint = "PnL is net of all fees and funding; for an open trade it is only what has been realised. Click a trade to see why it was made.";
  return { element: card({ title: "Trades", hint, flush: true }, rows.element), show: rows.load };
}

function closedBy({ exit_kind: kind, ambiguous }) {
  const isForced = ["liquidation", "liquidated"].includes(kind);
  return [isForced ? pill("liquidation") : sentence(kindText(kind ?? "")), ambiguous && h("div", {}, pill("ambiguous"))];
}

export function signalsTab(run) {
  const placeOf = (signal) => ({ order: signal.signal_id, symbol: signal.symbol });
  const link = (signal) => h("a", { href: run.auditHref(placeOf(signal)) }, time(signal.scheduled_at));
  const between = (from, to) => (from == null || to == null ? MISSING : duration(to - from));
  const columns = [
    { label: "Proposed (UTC)", sort: "scheduled_at", cell: link },
    { ...SYMBOL, minor: true },
    { ...SIDE, minor: true },
    { label: "Outcome", sort: "reason", wraps: true, cell: (signal) => (signal.reason ? sentence(signal.status === "closed" ? signal.reason : `cancelled: ${signal.reason}`) : pill(signal.status)) },
    figure("Entry", "entry_price", price, true),
    figure("Take-profit", "take_profit", price, true),
    figure("Stop-loss", "stop_loss", price, true),
    figure("Exit", "exit_price", price, true),
    { label: "Waited", figure: true, minor: true, cell: (signal) => between(signal.scheduled_at, signal.opened_at ?? signal.ended_at) },
    { label: "Held", figure: true, minor: true, cell: (signal) => between(signal.opened_at, signal.ended_at) },
    ...OUTCOME,
  ];
  const rows = pagedRows(run, "signals", columns, "scheduled_at", placeOf);
  const statistics = region(() => run.overview.signal_figures, (figures) => figuresCard("Statistics", figures));
  return {
    element: h("div", { class: "stack" }, statistics.element, card({ title: "Signals", flush: true }, rows.element)),
    show: (query) => Promise.all([statistics.load(), rows.load(query)]),
  };
}

function pagedRows(run, name, columns, firstSort, placeOf) {
  const link = (row) => run.auditHref(placeOf(row));
  return region(
    (query) => run.source.rows(name, pageRequest(query)),
    (page, query) =>
      page.total
        ? [table(columns, page.rows, { sort: query.sort ?? firstSort, link }), pager(page)]
        : empty(`No ${name}`, "The Decisions tab shows what the agent proposed, and what the risk gate said."),
  );
}
