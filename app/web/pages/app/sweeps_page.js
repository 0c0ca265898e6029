// Sweeps: the list, and one sweep's verdict, heat map and ranking.

import { href } from "../view/address.js";
import { h } from "../view/dom.js";
import { asText, clock, count, counted, inUnit, pct, rate, ratio } from "../view/format.js";
import { callout, card, entries, pageHeader, pill, tiles, warnings } from "../view/parts.js";
import { region } from "../view/states.js";
import { pageRequest, pager, table } from "../view/table.js";
import { get, route } from "./api.js";
import { heatMapCard } from "./heat_map.js";
import { listPage } from "./list_page.js";
import { polledPage } from "./polling.js";
import { repeatCards } from "./repeat_cards.js";
import { walkForwardCards } from "./walk_forward.js";

const COMPARED = 5;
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
  const body = region(() => get(route`/view/sweeps/${id}`, {}, signal), render, { class: "stack" });
  return polledPage(body.element, body, ({ sweep }) => sweep.status === "running", signal);
}

function render(view, query) {
  const { sweep, metrics, repeat } = view;
  const stage = sweep.walk_forward ? (sweep.windows.find(({ number }) => String(number) === query.window) ?? sweep.windows[0]) : sweep;
  const best = stage.variants.filter(({ rank }) => rank).slice(0, COMPARED);
  const about = [sweep.agent, `${count(sweep.runs_complete)} of ${counted(sweep.runs_total, "run")} complete`, `ranked by ${metrics[sweep.rank_by].label}`];
  const compare = best.length > 1 && h("a", { class: "button", href: href(["compare"], { runs: best.map((each) => each.run_id).join() }) }, `Compare the best ${best.length}`);
  return [
    pageHeader({ title: sweep.sweep_id, badges: pill(sweep.status), about, actions: compare }),
    failures([...sweep.windows.map(({ test }) => test), ...sweep.windows.flatMap(({ variants }) => variants), ...sweep.variants]),
    warnings((repeat ?? sweep).warnings),
    repeat ? repeatCards(view) : [sweep.walk_forward ? walkForwardCards(view) : verdict(sweep, metrics), heatMapCard(view, stage, query)],
    rankingCard(view, stage, query),
  ];
}

function failures(variants) {
  const failed = variants.filter((variant) => variant?.error);
  const entry = (variant) => h("li", {}, h("span", {}, h("a", { href: runHref(variant) }, variant.run_id), `: ${variant.error}`));
  return failed.length > 0 && callout("bad", `${counted(failed.length, "run")} did not complete`, entries(failed, entry, () => 0));
}

function verdict({ verdict: words, deflation, rank_by: rankBy, variants: [first] }, metrics) {
  if (!first.rank) return first.metrics && card({ title: "Verdict" }, h("p", { class: "lines" }, words));
  const held = first.metrics.buy_and_hold_return_pct;
  const benchmark = first.metrics.benchmark_return_pct;
  const beside = `Buy and hold ${pct(held, true)}${benchmark === held ? "" : `, benchmark ${pct(benchmark, true)}`}`;
  const figures = tiles([
    rankBy !== "total_return_pct" && { label: `${metrics[rankBy].label}, rank 1`, value: inUnit(first.metrics[rankBy], metrics[rankBy].unit), note: first.run_id },
    { label: "Return, rank 1", value: pct(first.metrics.total_return_pct, true), note: beside },
    deflation && { label: "Best Sharpe ratio by luck", value: ratio(deflation.sharpe_by_luck), note: `Over ${counted(deflation.trials, "trial")}, against ${ratio(deflation.sharpe)}` },
    deflation && { label: "Deflated Sharpe ratio", value: rate(deflation.deflated_sharpe), note: "The probability that it is more than luck" },
  ].filter(Boolean));
  return [card({ title: "Verdict" }, h("p", { class: "lines" }, words)), figures];
}

function rankingCard({ sweep, metrics, shown }, stage, query) {
  const { offset, limit } = pageRequest(query);
  const figure = (name, index) => ({ label: metrics[name].label, figure: true, minor: index > 1, cell: (variant) => inUnit(variant.metrics?.[name], metrics[name].unit) });
  const columns = [
    { label: "Rank", cell: (variant) => variant.rank ?? pill(variant.status, variant.status === "complete" ? "Unranked" : undefined) },
    { label: "Run", minor: true, cell: (variant) => h("a", { href: runHref(variant) }, variant.run_id) },
    ...Object.keys(sweep.grid).map((key) => ({ label: key.replace("agent.params.", ""), figure: true, cell: (variant) => asText(variant.settings[key])?.slice(0, 60) })),
    ...shown.map(figure),
    { label: "Buy and hold", figure: true, minor: true, cell: (variant) => pct(variant.metrics?.buy_and_hold_return_pct) },
  ];
  const rows = table(columns, stage.variants.slice(offset, offset + limit), { link: runHref });
  const hint = sweep.walk_forward && `In training window ${stage.number}.`;
  return card({ title: "Ranking", hint, flush: true }, rows, pager({ total: stage.variants.length, offset }));
}
