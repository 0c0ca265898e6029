// The list of runs.

import { go, href, hrefWith } from "../view/address.js";
import { h } from "../view/dom.js";
import { clock, listed, pct, timeLeft, usd } from "../view/format.js";
import { icon } from "../view/icons.js";
import { UNDER_WAY, card, change, isUnderWay, pageHeader, pill, progressBar, select } from "../view/parts.js";
import { loadPlotly } from "../view/plot.js";
import { empty, loading, region } from "../view/states.js";
import { pageRequest, pager, table } from "../view/table.js";
import { get, post } from "./api.js";
import { actionButton } from "./dialog.js";
import { polledPage } from "./polling.js";

const PAGE_SIZE = 25;
const TYPING_MS = 250;
const NEWEST_FIRST = "-created_at";
const STATUSES = [["", "Any status"], ["active", "Under way"], ["complete", "Complete"], ["error", "Error"], ["damaged", "Damaged"], ["cancelled", "Cancelled"], ["paused", "Paused"]];
const runHref = (run) => href(["runs", run.run_id]);

export function runsPage({ signal }) {
  const chosen = new Set();
  const compare = h("button", { disabled: true, title: "Tick two or more runs", onclick: () => go(href(["compare"], { runs: [...chosen].join() })) }, icon("compare"), "Compare");
  let typing;
  const oninput = () => {
    const typed = () => Object.fromEntries(Object.entries(filters).map(([name, input]) => [name, input.value]));
    clearTimeout(typing);
    typing = setTimeout(() => signal.aborted || location.replace(hrefWith({ ...typed(), page: null })), TYPING_MS);
  };
  const search = (label, placeholder, size) => h("input", { type: "search", class: size, maxlength: 200, placeholder, "aria-label": label, oninput });
  const day = (label) => h("input", { type: "date", max: "9999-12-31", "aria-label": label, oninput });
  const filters = { q: search("Filter", "Filter by id, agent or model", "wide"), symbol: search("Symbol", "Symbol"), start: day("Data from"), end: day("Data to") };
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
  const period = h("span", { class: "period hint" }, "Data from", filters.start, "to", filters.end);
  const toolbar = h("header", { class: "toolbar" }, filters.q, filters.symbol, period, status, h("span", { class: "spacer" }), compare);
  const element = h("div", { class: "stack" }, pageHeader({ title: "Runs" }), card({ flush: true }, toolbar, list.element));
  const page = polledPage(element, list, ({ items, pending }) => pending || items.some(isUnderWay), signal);

  function show(address) {
    for (const [name, input] of Object.entries(filters)) if (document.activeElement !== input) input.value = address.query[name] ?? "";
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
  return get(`/runs?${new URLSearchParams(statuses.map((each) => ["status", each]))}`, { ...paging, ...order, q: query.q, symbol: query.symbol, start: query.start, end: query.end }, signal);
}

function runsTable(page, query, tick) {
  if (!page.total && page.pending) return loading();
  if (!page.total) return ["q", "symbol", "start", "end", "status"].some((name) => query[name]) ? empty("No run matches", "Change or clear the filter.") : firstSteps();
  const columns = [
    { label: "", cell: tick },
    { label: "Run", sort: "run_id", wraps: true, cell: (run) => [h("a", { class: "name", href: runHref(run) }, run.run_id), aside(run.labels.name), h("div", { class: "narrow hint" }, listed(run.symbols))] },
    { label: "Agent", sort: "agent", minor: true, wraps: true, cell: (run) => [run.agent, aside(run.model)] },
    { label: "Market", sort: "start", minor: true, cell: (run) => [h("bdi", { title: listed(run.symbols, 30) }, listed(run.symbols)), aside(run.start && `${run.start} to ${run.end}`)] },
    { label: "Status", sort: "status", cell: statusCell },
    { label: "Return", sort: "return", figure: true, cell: (run) => change(pct, run.total_return_pct) },
    { label: "Max drawdown", sort: "drawdown", figure: true, minor: true, cell: (run) => pct(run.max_drawdown_pct) },
    { label: "Model cost", sort: "cost", figure: true, minor: true, cell: (run) => usd(isUnderWay(run) ? run.spent_usd : run.total_ai_cost_usd) },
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
  const done = !["complete", "damaged"].includes(run.status) && h("span", { class: "hint" }, [`${Math.floor(run.progress * 100)}%`, timeLeft(run)].filter(Boolean).join(", "));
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
