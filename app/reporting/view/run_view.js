// One run, as both the app and the HTML report show it. They differ in `source`, which has these async methods:
//   overview(), equity(span), prices(symbol, span), rows("trades" | "signals", {sort, offset, limit}),
//   decisions({only, around, offset, limit}), audit({at, order, only}) and luck().

import { href } from "./address.js";
import { decisionsTab } from "./decisions_tab.js";
import { fill, h, refill, reveal } from "./dom.js";
import { count, counted, date, iso, listed, pct, time, timeLeft, usd } from "./format.js";
import { overviewTab } from "./overview_tab.js";
import { callout, choices, isUnderWay, pageHeader, pill, progressBar } from "./parts.js";
import { lastHref } from "./places.js";
import { setupTab } from "./setup_tab.js";
import { empty } from "./states.js";
import { signalsTab, tradesTab } from "./trades_tab.js";

const TABS = new Map([
  ["overview", { label: "Overview", open: overviewTab }],
  ["trades", { label: "Trades", open: tradesTab }],
  ["signals", { label: "Signals", open: signalsTab }],
  ["decisions", { label: "Decisions", open: decisionsTab }],
  ["setup", { label: "Set-up", open: setupTab }],
]);

/** `base` is the run's path in the address. `actions(run)` and `auditActions(audit)` give buttons, where there is a server. */
export function runView({ source, overview, base, signal, actions, auditActions }) {
  const run = {
    source,
    overview,
    auditActions,
    pathOf: (tab) => (tab === "overview" ? base : [...base, tab]),
    href: (tab, query) => href(run.pathOf(tab), query),
    auditHref: ({ at, order, symbol }, query) => run.href("decisions", { ...query, at: at == null ? null : iso(at), order, symbol }),
  };
  const [header, status, tabs, body] = ["div", "div", "div", "div"].map((tag) => h(tag));
  let current;
  let headed;

  function show({ path, query }) {
    const name = path[base.length] ?? "overview";
    if (current?.name !== name) {
      current?.closer.abort();
      const closer = new AbortController();
      const tab = TABS.get(name)?.open(run, AbortSignal.any([signal, closer.signal]));
      current = { name, closer, tab };
      fill(body, tab?.element ?? empty("There is no such tab"));
      reveal(header);
    }
    current.query = query;
    return refresh(run.overview);
  }

  /** Shows newer figures in place. */
  function refresh(newer) {
    const info = newer.run;
    if (newer !== run.overview || !headed) fill(status, statusOf(info));
    // Only a change of status replaces the buttons: one that is replaced under the pointer loses its click.
    if (headed !== info.status) fill(header, headerOf(newer, actions?.(info)));
    [run.overview, headed] = [newer, info.status];
    const key = JSON.stringify([current.name, newer.counts]);
    if (tabs.dataset.key !== key) refill(tabs, tabsOf(run, current.name)).dataset.key = key;
    document.title = `${info.run_id} · Backtape`;
    return current.tab?.show(current.query);
  }
  return { element: h("div", { class: "stack" }, header, status, tabs, body), show, refresh };
}

function headerOf({ run, config: { market }, period }, actions) {
  const about = [
    run.labels.name,
    run.model ? `${run.agent} on ${run.model}` : run.agent,
    `${listed(market.symbols)} (${market.kind})`,
    period.map(date).join(" to "),
    run.labels.forked_from && `forked from ${run.labels.forked_from} at ${time(run.labels.forked_at)} UTC`,
    run.labels.recost_of && `the decisions of ${run.labels.recost_of} under other costs`,
    run.labels.edited_from && `edited from ${run.labels.edited_from}`,
  ];
  return pageHeader({
    title: run.run_id,
    badges: [pill(run.status), run.labels.data === "synthetic" && pill("", "Synthetic data"), run.labels.replies && pill("", `Replies ${run.labels.replies}`)],
    about,
    actions,
  });
}

function statusOf(run) {
  if (run.status === "complete") return null;
  const done = `${count(run.ticks_done)} of ${count(run.ticks_total)} ticks`;
  if (isUnderWay(run) && run.labels.paper) {
    return h("div", { class: "live" }, `Paper trading on ${run.labels.paper}: ${counted(run.ticks_done, "tick")} so far`);
  }
  if (isUnderWay(run)) {
    const spent = run.model && `${counted(run.decisions, "decision")} · ${run.spent_usd == null ? "cost unknown" : `${usd(run.spent_usd)} spent`}`;
    const text = run.status === "queued" ? "Waiting for a worker" : [pct(run.progress * 100), done, spent, timeLeft(run)].filter(Boolean).join(" · ");
    return h("div", { class: "live" }, progressBar(run.progress), h("span", {}, text));
  }
  if (run.status === "damaged") return damage(run.error);
  const kind = run.status === "error" ? "bad" : "warn";
  return callout(kind, `This run is unfinished: its figures cover ${done}`, run.error && h("p", {}, run.error));
}

export function damage(cause) {
  return callout("bad", "This run is damaged", h("p", {}, cause));
}

function tabsOf(run, currentName) {
  const { counts } = run.overview;
  const tab = ([name, { label }]) => ({
    label,
    href: name === currentName ? run.href(name) : lastHref(run.pathOf(name)),
    current: name === currentName,
    count: name in counts && count(counts[name]),
  });
  return choices("tabs", "Parts of the run", [...TABS].filter(([name]) => name !== "signals" || counts.signals).map(tab));
}
