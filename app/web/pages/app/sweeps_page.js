// Sweeps: the list, and one sweep's heat map and ranking.

import { href } from "../view/address.js";
import { h } from "../view/dom.js";
import { asText, clock, count, counted, date, rate, ratio } from "../view/format.js";
import { callout, card, pageHeader, pill, tiles } from "../view/parts.js";
import { region } from "../view/states.js";
import { pageRequest, pager, table } from "../view/table.js";
import { get, route } from "./api.js";
import { METRICS, heatMapCard } from "./heat_map.js";
import { listPage } from "./list_page.js";
import { polledPage } from "./polling.js";

const COMPARED = 5;
const SHOWN_METRICS = ["total_return_pct", "sharpe", "max_drawdown_pct", "total_trades"];
const runHref = (variant) => href(["runs", variant.run_id]);

export function sweepsPage({ signal }) {
  const link = (sweep) => href(["sweeps", sweep.sweep_id]);
  return listPage({
    title: "Sweeps",
    about: "One spec over a grid of settings.",
    path: "/sweeps",
    command: "backtape sweep SPEC --grid KEY=A,B",
    nothing: "No sweeps yet",
    link,
    signal,
    columns: [
      { label: "Sweep", wraps: true, cell: (sweep) => h("a", { class: "name", href: link(sweep) }, sweep.sweep_id) },
      { label: "Agent", minor: true, wraps: true, cell: (sweep) => sweep.agent },
      { label: "Grid", minor: true, wraps: true, cell: (sweep) => h("code", {}, Object.keys(sweep.grid).join(" × ")) },
      { label: "Status", cell: (sweep) => pill(sweep.status) },
      { label: "Runs", figure: true, cell: (sweep) => `${count(sweep.runs_complete)} of ${count(sweep.runs_total)}` },
      { label: "Created (UTC)", figure: true, minor: true, cell: (sweep) => clock(sweep.created_at) },
    ],
  });
}

export function sweepPage({ id, signal }) {
  const body = region(() => get(route`/sweeps/${id}`, {}, signal), render, { class: "stack" });
  return polledPage(body.element, body, ({ status }) => status === "running", signal);
}

function render(sweep, query) {
  const stage = sweep.walk_forward ? (sweep.windows.find(({ number }) => String(number) === query.window) ?? sweep.windows[0]) : sweep;
  const best = stage.variants.filter(({ rank }) => rank).slice(0, COMPARED);
  const about = [sweep.agent, `${count(sweep.runs_complete)} of ${counted(sweep.runs_total, "run")} complete`, `ranked by ${sweep.rank_by}`];
  const compare = best.length > 1 && h("a", { class: "button", href: href(["compare"], { runs: best.map((each) => each.run_id).join() }) }, `Compare the best ${best.length}`);
  return [
    pageHeader({ title: sweep.sweep_id, badges: pill(sweep.status), about, actions: compare }),
    sweep.warnings.length > 0 && callout("warn", counted(sweep.warnings.length, "warning"), h("ul", {}, sweep.warnings.map((line) => h("li", {}, line)))),
    sweep.walk_forward ? windowsCard(sweep) : sweep.deflation && luck(sweep.deflation),
    heatMapCard(sweep, stage, query),
    rankingCard(sweep, stage, query),
  ];
}

function luck(deflation) {
  return tiles([
    { label: "Best Sharpe ratio", value: ratio(deflation.sharpe), note: deflation.run_id },
    { label: "Expected of the best by luck", value: ratio(deflation.sharpe_by_luck), note: `Over ${counted(deflation.trials, "trial")}` },
    { label: "Deflated Sharpe ratio", value: rate(deflation.deflated_sharpe), note: "The probability that it is more than luck" },
  ]);
}

function metricColumns(metricsOf, names = SHOWN_METRICS) {
  return names.map((name, index) => ({ label: METRICS.get(name).label, figure: true, minor: index > 1, cell: (row) => METRICS.get(name).format(metricsOf(row)?.[name]) }));
}

function rankingCard(sweep, stage, query) {
  const { offset, limit } = pageRequest(query);
  const names = [...new Set([...(METRICS.has(sweep.rank_by) ? [sweep.rank_by] : []), ...SHOWN_METRICS])];
  const columns = [
    { label: "Rank", cell: (variant) => variant.rank ?? pill(variant.status, variant.status === "complete" ? "Unranked" : undefined) },
    { label: "Run", minor: true, cell: (variant) => h("a", { href: runHref(variant) }, variant.run_id) },
    ...Object.keys(sweep.grid).map((key) => ({ label: key.replace("agent.params.", ""), figure: true, cell: (variant) => asText(variant.settings[key]) })),
    ...metricColumns((variant) => variant.metrics, names),
  ];
  const rows = table(columns, stage.variants.slice(offset, offset + limit), { link: runHref });
  return card({ title: "Ranking", flush: true }, rows, pager({ total: stage.variants.length, offset }));
}

function windowsCard({ windows, out_of_sample: joined }) {
  const picked = ({ test }) => (test ? h("a", { href: runHref(test) }, Object.values(test.settings).map(asText).join(", ")) : "Not yet");
  const columns = [
    { label: "Window", cell: (window) => window.number ?? h("strong", {}, "All") },
    { label: "Trained from", minor: true, cell: (window) => window.train_start && date(window.train_start) },
    { label: "Tested from", minor: true, cell: (window) => window.test_start && date(window.test_start) },
    { label: "Picked", cell: (window) => window.number && picked(window) },
    ...metricColumns((window) => window.test?.metrics),
  ];
  const hint = "Each window's best variant, on the data that followed its training.";
  return card({ title: "Out of sample", hint, flush: true }, table(columns, [...windows, ...(joined ? [{ test: { metrics: joined } }] : [])]));
}
