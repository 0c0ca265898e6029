// The list of runs.

import { go, href, hrefWith } from "../view/address.js";
import { h } from "../view/dom.js";
import { clock, pct, usd } from "../view/format.js";
import { icon } from "../view/icons.js";
import { UNDER_WAY, card, change, isUnderWay, pageHeader, pill, progressBar, select } from "../view/parts.js";
import { loadPlotly } from "../view/plot.js";
import { empty, region } from "../view/states.js";
import { pageRequest, pager, table } from "../view/table.js";
import { get, post } from "./api.js";
import { actionButton } from "./dialog.js";
import { polledPage } from "./polling.js";

const PAGE_SIZE = 25;
const TYPING_MS = 250;
const NEWEST_FIRST = "-created_at";
const STATUSES = [["", "Any status"], ["active", "Under way"], ["complete", "Complete"], ["error", "Error"], ["cancelled", "Cancelled"], ["paused", "Paused"]];
const runHref = (run) => href(["runs", run.run_id]);

export function runsPage({ signal }) {
  const chosen = new Set();
  const compare = h("button", { disabled: true, title: "Tick two or more runs", onclick: () => go(href(["compare"], { runs: [...chosen].join() })) }, icon("compare"), "Compare");
  let typing;
  const oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(() => signal.aborted || location.replace(hrefWith({ q: search.value, page: null })), TYPING_MS);
  };
  const search = h("input", { type: "search", maxlength: 200, placeholder: "Filter by id, agent or model", "aria-label": "Filter", oninput });
  const status = select({ "aria-label": "Status", onchange: () => go(hrefWith({ status: status.value, page: null })) }, STATUSES);

  function tick(run) {
    const onchange = ({ target }) => {
      chosen[target.checked ? "add" : "delete"](run.run_id);
      compare.disabled = chosen.size < 2;
    };
    return h("input", { type: "checkbox", checked: chosen.has(run.run_id), "aria-label": `Choose ${run.run_id}`, onchange });
  }

  prepareForRun(signal);
  const list = region((query) => readRuns(query, signal), (page, query) => runsTable(page, query, tick));
  const toolbar = h("header", { class: "toolbar" }, search, status, h("span", { class: "spacer" }), compare);
  const element = h("div", { class: "stack" }, pageHeader({ title: "Runs" }), card({ flush: true }, toolbar, list.element));
  const page = polledPage(element, list, ({ items, pending }) => pending || items.some(isUnderWay), signal);

  function show(address) {
    if (document.activeElement !== search) search.value = address.query.q ?? "";
    status.value = address.query.status ?? "";
    return page.show(address);
  }
  return { element, show };
}

/** The next page is most likely a run's. A failure here shows there, if it lasts. */
function prepareForRun(signal) {
  get("/view/ready", {}, signal).then(loadPlotly).catch(() => {});
}

function readRuns(query, signal) {
  const { sort = NEWEST_FIRST, ...paging } = pageRequest(query, PAGE_SIZE);
  const statuses = query.status === "active" ? UNDER_WAY : [query.status].filter(Boolean);
  const order = { sort: sort.replace(/^-/, ""), order: sort.startsWith("-") ? "desc" : "asc" };
  return get(`/runs?${new URLSearchParams(statuses.map((each) => ["status", each]))}`, { ...paging, ...order, q: query.q }, signal);
}

function runsTable(page, query, tick) {
  if (!page.total) return query.q || query.status ? empty("No run matches", "Change or clear the filter.") : firstSteps();
  const columns = [
    { label: "", cell: tick },
    { label: "Run", sort: "run_id", wraps: true, cell: (run) => [h("a", { class: "name", href: runHref(run) }, run.run_id), aside(run.labels.name)] },
    { label: "Agent", sort: "agent", minor: true, wraps: true, cell: (run) => [run.agent, aside(run.model)] },
    { label: "Status", sort: "status", cell: statusCell },
    { label: "Return", sort: "return", figure: true, cell: (run) => change(pct, run.total_return_pct) },
    { label: "Max drawdown", sort: "drawdown", figure: true, minor: true, cell: (run) => pct(run.max_drawdown_pct) },
    { label: "Model cost", sort: "cost", figure: true, minor: true, cell: (run) => usd(run.total_ai_cost_usd) },
    { label: "Created (UTC)", sort: "created_at", figure: true, minor: true, cell: (run) => clock(run.created_at) },
  ];
  return [table(columns, page.items, { sort: query.sort ?? NEWEST_FIRST, link: runHref }), pager(page, PAGE_SIZE)];
}

function aside(text) {
  return text ? h("div", { class: "hint" }, text) : null;
}

/** An unfinished run says how far it got, since its return is of that part alone. */
function statusCell(run) {
  if (run.labels.paper) return h("div", { class: "status-cell" }, pill(run.status), pill("", "Paper"));
  const done = run.status !== "complete" && h("span", { class: "hint" }, `${Math.floor(run.progress * 100)}%`);
  return h("div", { class: "status-cell" }, pill(run.status), isUnderWay(run) && progressBar(run.progress), done);
}

export function demoButton() {
  return actionButton({ class: "primary" }, async () => go(runHref(await post("/runs/demo"))), "Run the demo");
}

function firstSteps() {
  return empty(
    "No runs yet",
    "The demo backtests a moving-average cross on a synthetic market. It needs no data and no model.",
    demoButton(),
    h("a", { class: "button", href: "#/new" }, "Set up your own"),
  );
}
