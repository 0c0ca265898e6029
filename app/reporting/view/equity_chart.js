// Equity beside buy-and-hold and the benchmark, over the drawdown.

import { pct, usd } from "./format.js";
import { line, plotTime, timeAxis, valueAxis } from "./plot.js";
import { colour } from "./theme.js";

/** `benchmark` is the name of the run's own, if it has one. */
export function equityLegend(benchmark) {
  return [
    { label: "Strategy", token: "accent" },
    benchmark && { label: `Benchmark: ${benchmark}`, token: "amber" },
    { label: "Buy and hold", token: "faint" },
    { label: "Drawdown", token: "down", shape: "area" },
  ].filter(Boolean);
}

export function equityFigure(chart, span) {
  const x = chart.at.map(plotTime);
  const hover = (label, values, format) => ({
    customdata: chart.at,
    text: values.map(format),
    hovertemplate: `${label} <b>%{text}</b><extra></extra>`,
  });
  const thin = (token) => ({ color: colour(token), width: 1 });
  const below = chart.drawdown_pct.map((size) => -size);
  return {
    traces: [
      line(x, chart.buy_and_hold, "faint", { ...hover("Buy and hold", chart.buy_and_hold, usd), line: thin("faint") }),
      line(x, chart.equity, "accent", hover("Strategy", chart.equity, usd)),
      line(x, below, "down", {
        ...hover("Drawdown", chart.drawdown_pct, pct),
        line: thin("down"),
        yaxis: "y2",
        fill: "tozeroy",
        fillcolor: colour("down", 0.14),
      }),
      chart.benchmark && line(x, chart.benchmark, "amber", { ...hover("Benchmark", chart.benchmark, usd), line: thin("amber") }),
    ].filter(Boolean),
    layout: {
      hoversubplots: "axis",
      xaxis: timeAxis(span, { anchor: "y2", fixedrange: false }),
      yaxis: valueAxis({ domain: [0.28, 1], tickprefix: "$", separatethousands: true }),
      yaxis2: valueAxis({ domain: [0, 0.21], ticksuffix: "%", nticks: 4, autorangeoptions: { maxallowed: 0, include: -0.01 } }),
    },
  };
}
