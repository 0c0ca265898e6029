// Runs side by side: their returns overlaid, their figures, and where they first differ.

import { go, href, hrefWith } from "../view/address.js";
import { h } from "../view/dom.js";
import { inUnit, pct } from "../view/format.js";
import { icon } from "../view/icons.js";
import { card, legend, pageHeader, pill, select } from "../view/parts.js";
import { line, plot, plotTime, timeAxis, valueAxis } from "../view/plot.js";
import { empty, region } from "../view/states.js";
import { table } from "../view/table.js";
import { ZOOM_HINT, spanOf, zoomButtons, zoomTo } from "../view/zoom.js";
import { get } from "./api.js";
import { differenceCard } from "./difference.js";
import { runSource } from "./run_source.js";

export const MOST_COMPARED = 8;
const tokenOf = (index) => `series-${index + 1}`;
const captionOf = (run) => run.labels.name ?? (run.model ? `${run.agent} on ${run.model}` : run.agent);
const hrefOf = (ids) => hrefWith({ runs: ids.join() });

export function comparePage({ signal }) {
  const picker = region(() => get("/runs", { limit: 200 }, signal), pickerOf);
  let chart;
  let span;
  let shownIds;
  const body = region(
    (ids) => Promise.all(ids.slice(0, MOST_COMPARED).map((id) => runSource(id, signal).overview())),
    (overviews) => {
      chart = overviews.length ? overlay(overviews, signal) : null;
      if (!chart) return card({}, empty("Nothing to compare yet", "Add runs above, or tick them in the list of runs."));
      chart.show(span);
      const [first, ...others] = overviews;
      return [chart.element, others.map((other) => differenceCard(first, other, signal)), figuresTable(overviews)];
    },
    { class: "stack" },
  );

  function show({ query }) {
    const ids = [...new Set((query.runs ?? "").split(",").filter(Boolean))];
    span = spanOf(query);
    if (ids.join() === shownIds) return chart?.show(span);
    shownIds = ids.join();
    picker.load(ids);
    return body.load(ids);
  }
  return { element: h("div", { class: "stack" }, pageHeader({ title: "Compare" }), picker.element, body.element), show };
}

function pickerOf({ items }, ids) {
  const chip = (id, index) =>
    h(
      "span",
      { class: "run-chip" },
      index < MOST_COMPARED ? h("i", { class: "swatch dot", style: { color: `var(--${tokenOf(index)})` } }) : pill("", "Not shown"),
      h("a", { href: href(["runs", id]) }, id),
      h("a", { href: hrefOf(ids.filter((other) => other !== id)), "aria-label": `Remove ${id}` }, icon("cross")),
    );
  const offered = items.filter((run) => !ids.includes(run.run_id)).map((run) => [run.run_id, `${run.run_id} (${captionOf(run)})`]);
  const adder = select({ "aria-label": "Add a run", onchange: () => go(hrefOf([...ids, adder.value])) }, [["", "Add a run…"], ...offered]);
  return h("div", { class: "row" }, ids.map(chip), ids.length < MOST_COMPARED && offered.length > 0 && adder);
}

/** In percent, so that accounts of different sizes share an axis. */
function overlay(overviews, signal) {
  const whole = { start: Math.min(...overviews.map(({ config }) => config.market.start_at)), end: Math.max(...overviews.map((each) => each.end_at)) };
  const chart = plot({ label: "Return of each run over time", size: "tall", signal, onZoom: zoomTo });
  let latest = 0;

  function trace(curve, index) {
    const returns = curve.equity.map((equity) => (equity / overviews[index].config.broker.cash - 1) * 100);
    const hover = { text: returns.map((value) => pct(value, true)), hovertemplate: "%{text}<extra></extra>" };
    return line(curve.at.map(plotTime), returns, tokenOf(index), hover);
  }

  async function show(span) {
    const turn = ++latest;
    try {
      const curves = await Promise.all(overviews.map(({ run }) => runSource(run.run_id, signal).equity(span)));
      const layout = () => ({ xaxis: timeAxis(span ?? whole, { fixedrange: false }), yaxis: valueAxis({ ticksuffix: "%" }) });
      if (turn === latest) await chart.draw(() => ({ traces: curves.map(trace), layout: layout() }));
    } catch (error) {
      chart.fail(error, () => show(span));
    }
  }
  const names = legend(overviews.map(({ run }, index) => ({ label: `${run.run_id} (${captionOf(run)})`, token: tokenOf(index) })));
  return { element: card({ title: "Return", hint: ZOOM_HINT, tools: zoomButtons(() => whole) }, names, chart.element), show };
}

function figuresTable(overviews) {
  const all = overviews.flatMap(({ figures }) => figures);
  const isTelling = ({ name }) => all.some((each) => each.name === name && each.value !== 0);
  const labels = new Map(all.filter(isTelling).map(({ name, label }) => [name, label]));
  const column = ({ run, figures }) => ({
    label: h("div", { class: "run-title" }, run.run_id, run.status !== "complete" && [" ", pill(run.status)], h("div", { class: "hint" }, captionOf(run))),
    figure: true,
    cell([name]) {
      const { value, unit } = figures.find((each) => each.name === name) ?? { value: 0, unit: "count" };
      return inUnit(value, unit);
    },
  });
  return card({ title: "Metrics", hint: "Those that are zero in every run are left out.", flush: true }, table([{ label: "", wraps: true, cell: ([, label]) => label }, ...overviews.map(column)], [...labels]));
}
