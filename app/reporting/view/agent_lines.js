// The lines that an agent drew with ctx.plot.

import { h } from "./dom.js";
import { amount } from "./format.js";
import { legend } from "./parts.js";
import { line, plot, plotText, plotTime, timeAxis, valueAxis } from "./plot.js";
import { colour } from "./theme.js";
import { zoomTo } from "./zoom.js";

const TOKENS = [2, 5, 4, 6, 1, 8].map((number) => `series-${number}`);
const tokenOf = (index) => TOKENS[index % TOKENS.length];

export function linesLegend(lines) {
  return lines.map(({ name }, index) => ({ label: name, token: tokenOf(index) }));
}

export function lineTraces(lines) {
  return lines.map(({ name, at, values }, index) => {
    const isAlone = (row) => values[row] != null && values[row - 1] == null && values[row + 1] == null;
    return line(at.map(plotTime), values, tokenOf(index), {
      mode: values.some((_, row) => isAlone(row)) ? "lines+markers" : "lines",
      marker: { size: values.map((_, row) => (isAlone(row) ? 5 : 0)), color: colour(tokenOf(index)), line: { width: 0 } },
      customdata: at.map((each) => ({ at: each })),
      text: values.map((value) => `${plotText(name)} <b>${amount(value)}</b>`),
      hoverinfo: "text",
    });
  });
}

/** A chart for each pane other than the price's. `draw(panes, span)` takes a Map of the lines by pane. */
export function paneCharts(signal, onPoint) {
  const element = h("div");
  const charts = new Map();

  function open(pane) {
    const [chart, names] = [plot({ label: pane, size: "short", signal, onPoint, onZoom: zoomTo }), h("div")];
    charts.set(pane, { chart, names, element: element.appendChild(h("div", { class: "pane" }, h("h4", {}, pane), names, chart.element)) });
    return charts.get(pane);
  }

  function draw(panes, span) {
    charts.forEach((each, pane) => (each.element.hidden = !panes.has(pane)));
    return [...panes].map(([pane, lines]) => {
      const { chart, names } = charts.get(pane) ?? open(pane);
      names.replaceChildren(legend(linesLegend(lines)));
      return chart.draw(() => ({ traces: lineTraces(lines), layout: { xaxis: timeAxis(span, { fixedrange: false }), yaxis: valueAxis({ nticks: 4 }) } }));
    });
  }
  return { element, draw };
}
