// Candles, with the fills and the agent's lines on them, over the position.

import { lineTraces } from "./agent_lines.js";
import { amount, sentence, time } from "./format.js";
import { kindText } from "./orders.js";
import { candlesticks, line, plotText, plotTime, timeAxis, valueAxis } from "./plot.js";
import { colour } from "./theme.js";

const ROLES = {
  entry: { token: "accent", symbol: (mark) => (mark.side === "buy" ? "triangle-up" : "triangle-down") },
  exit: { token: "text", symbol: () => "circle" },
  liquidation: { token: "amber", symbol: () => "x" },
};
ROLES.reversal = ROLES.entry;

export const PRICE_LEGEND = [
  { label: "Long entry", token: "accent", shape: "up" },
  { label: "Short entry", token: "accent", shape: "down" },
  { label: "Exit", token: "text", shape: "dot" },
  { label: "Liquidation", token: "amber", shape: "cross" },
  { label: "Position", token: "faint", shape: "area" },
];

/** A point's `customdata` is `{order}` on a fill and `{at}` on a candle. */
export function priceFigure(chart, span, lines = []) {
  const { position } = chart;
  const middles = chart.open_at.map((at) => plotTime(at + chart.candle_ms / 2));
  const prices = (row) => ["open", "high", "low", "close"].map((name) => `${sentence(name)} ${amount(chart[name][row])}`);
  const candles = {
    ...candlesticks(middles, chart),
    opacity: chart.marks.length ? 0.7 : 1,
    customdata: chart.close_at.map((at) => ({ at })),
    text: chart.open_at.map((at, row) => [`<b>${time(at)} UTC</b>`, ...prices(row)].join("<br>")),
    hoverinfo: "text",
  };
  return {
    traces: [candles, marksTrace(chart.marks), ...lineTraces(lines), ...(position ? [positionTrace(position)] : [])],
    layout: {
      hovermode: "closest",
      xaxis: timeAxis(span, { fixedrange: Boolean(chart.fixed), rangeslider: { visible: false }, anchor: position ? "y2" : "y" }),
      yaxis: valueAxis({ separatethousands: true, domain: [position ? 0.22 : 0, 1] }),
      yaxis2: valueAxis({ domain: [0, 0.15], nticks: 3, rangemode: "tozero", separatethousands: true }),
    },
  };
}

function positionTrace({ at, values }) {
  return line(at.map(plotTime), values, "faint", {
    yaxis: "y2",
    line: { color: colour("faint"), width: 1, shape: "hv" },
    fill: "tozeroy",
    fillcolor: colour("faint", 0.3),
    customdata: at.map((each) => ({ at: each })),
    text: values.map((qty, row) => `Position <b>${amount(qty)}</b><br>at the close of ${time(at[row])} UTC`),
    hoverinfo: "text",
  });
}

function marksTrace(marks) {
  const size = marks.length > 80 ? 9 : 14;
  return {
    type: "scatter",
    mode: "markers",
    x: marks.map((mark) => plotTime(mark.at)),
    y: marks.map((mark) => mark.price),
    customdata: marks.map((mark) => ({ order: mark.order_id })),
    text: marks.map(
      (mark) =>
        `<b>${sentence(mark.role)}: ${mark.side} ${amount(mark.qty)} at ${amount(mark.price)}</b>` +
        `<br>${time(mark.at)} UTC, ${kindText(mark.kind)}${mark.tag ? `, tag ${plotText(mark.tag)}` : ""}<br>Click to see why`,
    ),
    hoverinfo: "text",
    cliponaxis: false,
    marker: {
      opacity: 1,
      symbol: marks.map((mark) => ROLES[mark.role].symbol(mark)),
      color: coloursOf(marks),
      size: marks.map((mark) => ({ exit: size * 0.65, liquidation: 16 })[mark.role] ?? size),
      line: { color: colour("surface"), width: 1 },
    },
  };
}

function coloursOf(marks) {
  const byRole = Object.fromEntries(Object.entries(ROLES).map(([role, { token }]) => [role, colour(token)]));
  return marks.map((mark) => byRole[mark.role]);
}
