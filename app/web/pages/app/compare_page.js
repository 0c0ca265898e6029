// Runs side by side: their returns overlaid, their figures, and where they first differ.

import { go, href, hrefWith } from "../view/address.js";
import { fill, h, refill } from "../view/dom.js";
import { inUnit, pct } from "../view/format.js";
import { icon } from "../view/icons.js";
import { callout, card, isUnderWay, legend, pageHeader, pill, select, warnings } from "../view/parts.js";
import { line, plot, plotTime, timeAxis, valueAxis } from "../view/plot.js";
import { empty, loading, region } from "../view/states.js";
import { table } from "../view/table.js";
import { ZOOM_HINT, spanOf, zoomButtons, zoomTo } from "../view/zoom.js";
import { get, route } from "./api.js";
import { differenceCard } from "./difference.js";
import { BUSY_MS, IDLE_MS, poll, versionOf } from "./polling.js";
import { runSource } from "./run_source.js";

export const MOST_COMPARED = 8;
const tokenOf = (index) => `series-${index + 1}`;
const captionOf = (run) => run.labels.name ?? (run.model ? `${run.agent} on ${run.model}` : run.agent);
const hrefOf = (ids) => hrefWith({ runs: ids.join() });

export function comparePage({ signal }) {
  const picker = region(() => get("/runs", { limit: 200 }, signal), pickerOf);
  const body = h("div", { class: "stack" }, loading());
  let ids;
  let span;
  let comparison;
  let version;
  let isBusy;
  let latest = 0;

  /** A run that cannot be read costs the comparison only itself. */
  const each = (read) => Promise.all(ids.slice(0, MOST_COMPARED).map((id, index) => read(id).then((found) => ({ id, index, found }), (error) => ({ id, index, error }))));

  async function refresh() {
    const turn = ++latest;
    const statuses = await each((id) => get(route`/runs/${id}`, {}, signal));
    const now = JSON.stringify(statuses.map(({ id, found, error }) => [id, found ? versionOf(found) : error.message]));
    if (now === version) return;
    const runs = await each(async (id) => {
      const { error } = statuses.find((status) => status.id === id) ?? {};
      if (error) throw error;
      return runSource(id, signal).overview();
    });
    if (turn !== latest || signal.aborted) return;
    const key = JSON.stringify(runs.map(({ id, error }) => [id, error?.message]));
    if (comparison?.key !== key) {
      comparison?.close();
      comparison = { key, ...comparisonOf(runs, signal) };
      fill(body, comparison.element);
    }
    [version, isBusy] = [now, statuses.some(({ found }) => found && isUnderWay(found))];
    await comparison.update(runs.filter(({ found }) => found), () => span);
  }

  function show({ query }) {
    const wanted = [...new Set((query.runs ?? "").split(",").filter(Boolean))];
    span = spanOf(query);
    if (wanted.join() === ids?.join()) return comparison?.zoom(span);
    ids = wanted;
    picker.load(ids);
    return refresh();
  }
  poll(refresh, () => (isBusy ? BUSY_MS : IDLE_MS), signal);
  return { element: h("div", { class: "stack" }, pageHeader({ title: "Compare" }), picker.element, body), show };
}

/** Each of `runs` has its `id`, its `index` in the address, and the overview that was `found` or else an `error`. */
function comparisonOf(runs, pageSignal) {
  const closer = new AbortController();
  const signal = AbortSignal.any([pageSignal, closer.signal]);
  const absent = runs.filter(({ error }) => error).map(({ id, error }) => callout("warn", `${id} is left out`, h("p", {}, error.message)));
  const [first, ...others] = runs.filter(({ found }) => found).map(({ id }) => id);
  const chart = overlay(signal);
  const differences = others.map((other) => differenceCard(first, other, signal));
  const [figures, cautions] = [h("div"), h("div", { class: "stack" })];
  const nothing = card({}, empty("Nothing to compare yet", "Add runs above, or tick them in the list of runs."));

  function update(present, spanNow) {
    if (!first) return null;
    refill(figures, figuresTable(present.map(({ found }) => found)));
    fill(cautions, present.map(({ id, found }) => warnings(found.run.warnings, ` about ${id}`)));
    return Promise.all([chart.show(spanNow(), present), ...differences.map((difference) => difference.load())]);
  }
  const element = [absent, first ? [chart.element, differences.map((difference) => difference.element), figures, cautions] : nothing];
  return { element, update, zoom: (span) => first && chart.show(span), close: () => closer.abort() };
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
function overlay(signal) {
  const chart = plot({ label: "Return of each run over time", size: "tall", signal, onZoom: zoomTo });
  const names = h("div");
  let runs = [];
  let latest = 0;
  const whole = () => ({ start: Math.min(...runs.map(({ found }) => found.config.market.start_at)), end: Math.max(...runs.map(({ found }) => found.end_at)) });

  function trace(curve, { found, index }) {
    const returns = curve.equity.map((equity) => (equity / found.config.broker.cash - 1) * 100);
    const hover = { text: returns.map((value) => pct(value, true)), hovertemplate: "%{text}<extra></extra>" };
    return line(curve.at.map(plotTime), returns, tokenOf(index), hover);
  }

  async function show(span, present = runs) {
    const turn = ++latest;
    runs = present;
    fill(names, legend(runs.map(({ id, index, found }) => ({ label: `${id} (${captionOf(found.run)})`, token: tokenOf(index) }))));
    try {
      const curves = await Promise.all(runs.map(({ id }) => runSource(id, signal).equity(span)));
      const layout = () => ({ xaxis: timeAxis(span ?? whole(), { fixedrange: false }), yaxis: valueAxis({ ticksuffix: "%" }) });
      if (turn === latest) await chart.draw(() => ({ traces: curves.map((curve, row) => trace(curve, runs[row])), layout: layout() }));
    } catch (error) {
      chart.fail(error, () => show(span));
    }
  }
  return { element: card({ title: "Return", hint: ZOOM_HINT, tools: zoomButtons(whole) }, names, chart.element), show };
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
      return inUnit(run.ticks_done ? value : null, unit);
    },
  });
  return card({ title: "Metrics", hint: "Those that are zero in every run are left out.", flush: true }, table([{ label: "", wraps: true, cell: ([, label]) => label }, ...overviews.map(column)], [...labels]));
}
