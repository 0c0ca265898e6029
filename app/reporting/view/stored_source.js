// A run's view, read from the data inside an HTML report.

import { sorted } from "./rows.js";

const MOST_POINTS = 3000;
const MOST_CANDLES = 400;
const NOT_HERE = "It was left out to keep this report small. The web app shows it.";

export function storedSource(data) {
  const prices = new Map(data.prices);
  const withOutcome = (records, only) => (only ? records.filter(({ outcome }) => outcome === only) : records);
  return {
    isStored: true,
    luck: async () => data.luck,
    overview: async () => data.overview,
    equity: async (span) => finest(data.equity, "at", span, MOST_POINTS),

    async prices(symbol = data.overview.busiest_symbol, span = null) {
      if (!prices.has(symbol)) throw new Error(NOT_HERE);
      const chart = finest(prices.get(symbol), "open_at", span, MOST_CANDLES);
      if (!span) return chart;
      const within = (line) => finest([line], "at", span, Infinity);
      return { ...chart, marks: chart.marks.filter(({ at }) => at >= span.start && at <= span.end), position: within(chart.position), lines: chart.lines.map(within) };
    },

    rows: async (name, { sort, offset, limit }) => page(sort ? sorted(data[name], sort) : data[name], offset, limit),

    async decisions({ only, around, offset, limit }) {
      const rows = withOutcome(data.decision_rows, only);
      const index = Math.min(firstFrom(rows.map(({ at }) => at), around), rows.length - 1);
      return page(rows, around == null || !rows.length ? offset : index - (index % limit), limit);
    },

    /** A report has no ticks, so a time leads to the last decision up to it. */
    async audit({ at, order, only }) {
      if (!data.overview.counts.decisions) return null;
      const listed = withOutcome(data.decisions, only);
      const byTime = () => (at != null && data.decisions.findLast((each) => each.at <= at)) || listed[0] || data.decisions[0];
      const decision = order == null ? byTime() : data.decisions.find(({ orders }) => orders.includes(order));
      if (!decision) throw new Error(`This report has no such decision. ${data.left_out.length ? NOT_HERE : ""}`);
      return {
        at: decision.at,
        outcome: decision.outcome,
        decision,
        previous_decision_at: listed.findLast((each) => each.at < decision.at)?.at,
        next_decision_at: listed.find((each) => each.at > decision.at)?.at,
      };
    },
  };
}

/** The span, with a point on either side, from the most detailed level that has no more than `most` points in it. */
function finest(levels, timeColumn, span, most) {
  if (!span) return levels[0];
  const rowsOf = (level) => [Math.max(firstFrom(level[timeColumn], span.start) - 1, 0), firstFrom(level[timeColumn], span.end) + 1];
  const fits = ([first, stop]) => stop - first <= most;
  const level = levels.findLast((each) => fits(rowsOf(each))) ?? levels[0];
  const rows = rowsOf(level);
  const cut = ([name, column]) => [name, Array.isArray(column) && !["marks", "lines"].includes(name) ? column.slice(...rows) : column];
  return Object.fromEntries(Object.entries(level).map(cut));
}

function firstFrom(times, at) {
  const index = times.findIndex((each) => each >= at);
  return index < 0 ? times.length : index;
}

function page(rows, offset, limit) {
  return { rows: rows.slice(offset, offset + limit), total: rows.length, offset };
}
