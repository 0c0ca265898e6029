// A scenario's latency histogram, and its latency and failures over time.

import { h } from "../view/dom.js";
import { amount, count, pct, ratio, sentence } from "../view/format.js";
import { legend } from "../view/parts.js";
import { axis, line, plot, valueAxis } from "../view/plot.js";
import { colour } from "../view/theme.js";

const WINDOW_TOKENS = { load: "accent", steady: "amber", recovery: "accent" };
const CURVE_LEGEND = [
  { label: "p99", token: "accent" },
  { label: "p50", token: "faint" },
  { label: "Failed", token: "down", shape: "area" },
];

export function stressCharts({ kind, windows }, signal) {
  function titled(title, entries, figure) {
    const chart = plot({ label: title, signal });
    chart.draw(() => figure(windows));
    return h("div", {}, h("h3", {}, title), legend(entries), chart.element);
  }
  const names = windows.map(({ name }) => ({ label: `${sentence(name)} window`, token: WINDOW_TOKENS[name], shape: "area" }));
  const isChaos = kind === "chaos";
  const faults = isChaos ? [{ label: "Faults injected", token: "amber", shape: "area" }] : [];
  return h(
    "div",
    { class: "columns" },
    titled("Latency histogram", names, histogramFigure),
    titled(isChaos ? "Recovery curve" : "Latency over time", [...CURVE_LEGEND, ...faults], curveFigure),
  );
}

/** Bars are placed by their logarithms, because Plotly cannot size a bar on a logarithmic axis. */
function histogramFigure(windows) {
  const low = (bar) => Math.log10(bar.above_ms || bar.up_to_ms / 1.25);
  const high = (bar) => Math.log10(bar.up_to_ms);
  const trace = ({ name, histogram }) => ({
    type: "bar",
    x: histogram.map((bar) => (low(bar) + high(bar)) / 2),
    width: histogram.map((bar) => (high(bar) - low(bar)) * 0.9),
    y: histogram.map((bar) => bar.requests),
    hovertext: histogram.map((bar) => `${ratio(bar.above_ms)} to ${ratio(bar.up_to_ms)} ms: <b>${count(bar.requests)}</b>`),
    hoverinfo: "text",
    marker: { color: colour(WINDOW_TOKENS[name], 0.65), line: { width: 0 } },
  });
  const bars = windows.flatMap(({ histogram }) => histogram);
  const [from, to] = bars.length ? [Math.floor(Math.min(...bars.map(low))), Math.ceil(Math.max(...bars.map(high)))] : [0, 1];
  const steps = to - from > 2 ? [1] : [1, 2, 5];
  const ticks = Array.from({ length: to - from + 1 }, (_, power) => steps.map((step) => step * 10 ** (from + power))).flat();
  const xaxis = axis({ showgrid: false, showline: true, range: [from - 0.1, to + 0.1], tickvals: ticks.map(Math.log10), ticktext: ticks.map((ms) => `${amount(ms)} ms`) });
  return { traces: windows.map(trace), layout: { barmode: "overlay", hovermode: "x", xaxis, yaxis: valueAxis({ rangemode: "nonnegative" }) } };
}

function curveFigure(windows) {
  const points = windows.flatMap(({ curve }) => curve);
  const x = points.map((point) => (point.start_s + point.end_s) / 2);
  const latency = (name, token) =>
    line(x, points.map((point) => point[`${name}_ms`]), token, { mode: points.length > 40 ? "lines" : "lines+markers", marker: { size: 4 }, hovertemplate: `${name} <b>%{y:,.2f} ms</b><extra></extra>` });
  const shares = points.map((point) => (point.requests ? (100 * point.failed) / point.requests : null));
  const failed = {
    type: "bar",
    x,
    y: shares,
    yaxis: "y2",
    width: points.map((point) => (point.end_s - point.start_s) * 0.9),
    hovertext: shares.map((share) => `Failed <b>${pct(share)}</b>`),
    hoverinfo: "text",
    marker: { color: colour("down", 0.6), line: { width: 0 } },
  };
  const shaded = ({ curve }) => ({ type: "rect", layer: "below", yref: "paper", y0: 0, y1: 1, x0: curve[0].start_s, x1: curve.at(-1).end_s, line: { width: 0 }, fillcolor: colour("amber", 0.1) });
  return {
    traces: [latency("p50", "faint"), latency("p99", "accent"), failed],
    layout: {
      hoversubplots: "axis",
      shapes: windows.filter(({ name, curve }) => name === "steady" && curve.length).map(shaded),
      xaxis: axis({ anchor: "y2", showgrid: false, showline: true, ticksuffix: " s" }),
      yaxis: valueAxis({ domain: [0.36, 1], rangemode: "tozero", ticksuffix: " ms", nticks: 5 }),
      yaxis2: valueAxis({ domain: [0, 0.26], range: [0, Math.max(1, ...shares) * 1.1], ticksuffix: "%", nticks: 3 }),
    },
  };
}
