// Jobs: the list, and one job's leaderboard and model-by-day grid.

import { go, href } from "../view/address.js";
import { h } from "../view/dom.js";
import { MISSING, clock, count, counted, date, duration, listed, pct, rate, usd } from "../view/format.js";
import { callout, card, change, pageHeader, pill, progressBar, warnings } from "../view/parts.js";
import { empty, region } from "../view/states.js";
import { pageRequest, table } from "../view/table.js";
import { get, post, route } from "./api.js";
import { actionButton, closeButton, dialogButtons, openDialog, postConfirmed } from "./dialog.js";
import { DAYS_A_PAGE, gridCard } from "./job_grid.js";
import { listPage } from "./list_page.js";
import { polledPage } from "./polling.js";

const COMPARED = 8;
const isActive = ({ status }) => status === "pending" || status === "running";
const span = (first, last) => (first === last ? date(first) : `${date(first)} to ${date(last)}`);
const statusPill = (job) => pill(job.was_cancelled && !isActive(job) ? "cancelled" : job.status);
const runHref = (standing) => href(["runs", standing.run_id]);

export function jobsPage({ signal }) {
  const link = (job) => href(["jobs", job.job_id]);
  const page = listPage({
    title: "Jobs",
    about: "One skill under several models, day by day.",
    path: "/jobs",
    command: "backtape job run SPEC",
    nothing: "No jobs yet",
    link,
    signal,
    columns: [
      { label: "Spec", wraps: true, cell: (job) => h("a", { class: "name", href: link(job), title: job.job_id }, job.config_path) },
      { label: "Models", minor: true, wraps: true, cell: (job) => listed(job.models) },
      { label: "Dates", minor: true, cell: (job) => span(job.first_date, job.last_date) },
      { label: "Status", cell: statusPill },
      { label: "Model-days", figure: true, cell: (job) => `${count(job.completed)} of ${count(job.total_model_days)}` },
      { label: "Failed", figure: true, minor: true, cell: (job) => count(job.failed) },
      { label: "Created (UTC)", figure: true, minor: true, cell: (job) => clock(job.created_at) },
    ],
  });
  page.element.querySelector(".page-header").append(h("div", { class: "row" }, actionButton({}, chooseSpec, "Start a job")));
  return page;
}

export function jobPage({ id, signal }) {
  async function read(query) {
    const job = await get(route`/jobs/${id}`, {}, signal);
    const { offset } = pageRequest(query, DAYS_A_PAGE);
    const dates = job.date_range.slice(offset, offset + DAYS_A_PAGE);
    const wanted = { job_id: id, start: dates[0], end: dates.at(-1), limit: 10000 };
    return { job, offset, dates, results: dates.length ? (await get("/results", wanted, signal)).items : [] };
  }
  const body = region(read, render, { class: "stack" });
  return polledPage(body.element, body, ({ job }) => isActive(job), signal);
}

function render(shown) {
  const { job } = shown;
  const { progress, leaderboard } = job;
  const about = [
    job.agent,
    span(job.date_range[0], job.date_range.at(-1)),
    `${count(progress.completed)} of ${counted(progress.total_model_days, "model-day")} completed`,
    progress.failed > 0 && `${count(progress.failed)} failed`,
    progress.cancelled > 0 && `${count(progress.cancelled)} not played`,
    job.duration_seconds != null && `took ${duration(job.duration_seconds * 1000)}`,
    job.job_id,
  ];
  const bar = isActive(job) && progressBar((progress.completed + progress.failed) / progress.total_model_days);
  return [
    pageHeader({ title: job.config_path, badges: [statusPill(job), bar], about, actions: actionsOf(job) }),
    job.error && callout(job.status === "failed" && !job.was_cancelled ? "bad" : "warn", "The job did not complete", h("p", {}, job.error)),
    causes(progress.details),
    leaderboardCard(leaderboard, isActive(job)),
    gridCard(shown),
    warnings([...job.warnings, ...leaderboard.warnings]),
  ];
}

/** Each model's first failure, so that a bad key need not be looked for day by day. */
function causes(days) {
  const byModel = [...Map.groupBy(days.filter(({ status, error }) => status === "failed" && error), ({ model }) => model)];
  const entry = ([model, [first, ...others]]) => h("li", {}, h("strong", {}, model), `, ${counted(others.length + 1, "day")}, first ${date(first.date)}: ${first.error}`);
  return byModel.length > 0 && callout("bad", "Why days failed", h("ul", {}, byModel.map(entry)));
}

function actionsOf(job) {
  const played = job.leaderboard.models.filter(({ days }) => days).slice(0, COMPARED);
  return [
    played.length > 1 && h("a", { class: "button", href: href(["compare"], { runs: played.map((each) => each.run_id).join() }) }, "Compare the runs"),
    isActive(job)
      ? actionButton({}, () => post(route`/jobs/${job.job_id}/cancel`), "Cancel")
      : job.config_path.endsWith(".toml") && actionButton({}, () => trigger(job.config_path), "Catch up"),
  ];
}

function leaderboardCard({ since, through, models, buy_and_hold: held, benchmark }, isUnderWay) {
  if (!held) {
    const advice = isUnderWay ? "It appears once every model has ended a day." : "No model has played a day.";
    return card({ title: "Leaderboard" }, empty(null, advice));
  }
  const ofModel = (cell) => (row) => row.model != null && cell(row);
  const name = (row) => [row.days ? h("a", { class: "name", href: runHref(row) }, row.model) : h("span", { class: "name" }, row.model), row.note && h("div", { class: "hint" }, row.note)];
  const cost = (row) => (row.days && row.total_ai_cost_usd == null ? "Unknown" : usd(row.total_ai_cost_usd));
  const columns = [
    { label: "Rank", minor: true, cell: ofModel((row) => row.rank ?? "–") },
    { label: "Model", wraps: true, cell: (row) => (row.model == null ? h("em", {}, row.name ?? "Buy and hold") : name(row)) },
    { label: "Return", figure: true, cell: (row) => change(pct, row.total_return_pct) },
    { label: "Max drawdown", figure: true, minor: true, cell: (row) => pct(row.max_drawdown_pct) },
    { label: "Equity", figure: true, minor: true, cell: (row) => usd(row.final_equity_usd) },
    { label: "Cost", figure: true, cell: ofModel(cost) },
    { label: "Failed days", figure: true, cell: ofModel((row) => (row.days ? h("span", { title: rate(row.failure_rate) }, `${count(row.failed_days)} of ${count(row.days)}`) : MISSING)) },
  ];
  const hint = `${span(since, through)}${isUnderWay ? ", so far" : ""}. Returns are before model costs.`;
  return card({ title: "Leaderboard", hint, flush: true }, table(columns, [...models, held, benchmark].filter(Boolean)));
}

async function trigger(path) {
  const answer = await postConfirmed("/simulate/trigger", { config_path: path });
  if (answer?.status === "current") {
    const latest = h("a", { class: "button", href: href(["jobs", answer.latest_job_id]), onclick: () => dialog.close() }, "See the leaderboard");
    const dialog = openDialog("Nothing to do", [answer.message, ...answer.warnings].map((line) => h("p", {}, line)), dialogButtons(closeButton(), latest));
  } else if (answer) go(href(["jobs", answer.job_id]));
}

async function chooseSpec() {
  const workspace = await get("/workspace");
  const unread = workspace.left_out.filter(({ path }) => path.endsWith(".toml")).map(({ path, reason }) => ({ path, error: reason }));
  const specs = [...workspace.specs.filter((spec) => spec.is_job), ...unread];
  const columns = [
    { label: "Spec", wraps: true, cell: (spec) => [h("span", { class: "name" }, spec.path), h("div", { class: spec.error ? "loss" : "hint" }, spec.error ?? listed(spec.models, 6))] },
    { label: "", figure: true, cell: (spec) => !spec.error && actionButton({ "aria-label": `Start ${spec.path}` }, () => trigger(spec.path), "Start") },
  ];
  const none = h("p", {}, "No spec in the workspace has ", h("code", {}, "[[models]]"), " to compare.");
  openDialog("Start a job", specs.length ? table(columns, specs) : none, dialogButtons(closeButton()));
}
