// Results of `backtape stress`: the list, and one run's verdicts.

import { href } from "../view/address.js";
import { h } from "../view/dom.js";
import { amount, clock, count, duration, rate, ratio, sentence, words } from "../view/format.js";
import { callout, card, pageHeader, pill } from "../view/parts.js";
import { region } from "../view/states.js";
import { table } from "../view/table.js";
import { get, route } from "./api.js";
import { listPage } from "./list_page.js";
import { stressCharts } from "./stress_charts.js";

const verdict = (passed) => pill(passed ? "passed" : "failed");
const inMs = (value) => (value == null ? ratio(null) : `${ratio(value)} ms`);
const metric = (label, name, format, minor) => ({ label, figure: true, minor, cell: ({ metrics }) => format(metrics[name]) });
const WINDOW_COLUMNS = [
  { label: "Window", cell: (window) => sentence(window.name) },
  { label: "Verdict", cell: (window) => (window.cut_short ? pill("partial", "Cut short") : verdict(window.passed)) },
  metric("Requests", "total_requests", count, true),
  metric("Errors", "error_rate", rate),
  metric("Per second", "achieved_rps", ratio, true),
  metric("Mean", "mean_ms", inMs, true),
  metric("p50", "p50_ms", inMs, true),
  metric("p95", "p95_ms", inMs, true),
  metric("p99", "p99_ms", inMs),
];

export function stressListPage({ signal }) {
  const link = (run) => href(["stress", run.id]);
  return listPage({
    title: "Stress",
    about: "Load and chaos scenarios, and their verdicts.",
    path: "/stress",
    command: "backtape stress FILE",
    nothing: "No stress runs yet",
    link,
    signal,
    columns: [
      { label: "Run", cell: (run) => h("a", { class: "name", href: link(run) }, run.id) },
      { label: "File", minor: true, wraps: true, cell: (run) => run.source },
      { label: "Recipe", minor: true, wraps: true, cell: (run) => run.recipe },
      { label: "Verdict", cell: (run) => verdict(run.passed) },
      { label: "Passed", figure: true, cell: (run) => `${run.scenarios_passed} of ${run.scenarios}` },
      { label: "Took", figure: true, minor: true, cell: (run) => duration(run.duration_ms) },
      { label: "Started (UTC)", figure: true, minor: true, cell: (run) => clock(run.at) },
    ],
  });
}

export function stressPage({ id, signal }) {
  function render({ summary, scenarios }) {
    const about = [summary.source, summary.recipe, `${summary.scenarios_passed} of ${summary.scenarios} passed`, `${clock(summary.at)} UTC`];
    return [
      pageHeader({ title: summary.id, badges: verdict(summary.passed), about }),
      scenarios.map((scenario) => scenarioCard(scenario, signal)),
    ];
  }
  const { element, load } = region(() => get(route`/stress/${id}`, {}, signal), render, { class: "stack" });
  return { element, show: () => load() };
}

function scenarioCard(scenario, signal) {
  const { windows, time_to_recover_s: recoveryS } = scenario;
  const faults = Object.entries(scenario.fault_counts).map(([kind, number]) => `${count(number)} ${kind}`);
  const hint = [
    `${sentence(scenario.kind)} at ${amount(scenario.rps)} a second on ${scenario.target}.`,
    faults.length > 0 && ` Faults: ${faults.join(", ")}.`,
    { recovered: ` Recovered in ${ratio(recoveryS)} s.`, not_recovered: " It did not recover.", not_measured: " It ended before its recovery could be measured." }[scenario.recovery],
  ];
  const tools = scenario.ending === "complete" ? verdict(scenario.passed) : pill(scenario.ending === "skipped" ? "" : "failed", sentence(scenario.ending));
  const checks = windows.flatMap((window) =>
    window.checks.map((check) =>
      h("li", {}, window.cut_short && check.passed ? pill("partial", "Cut short") : verdict(check.passed), h("span", {}, h("code", {}, check.assertion), h("span", { class: "hint" }, ` was ${actual(check)} in the ${window.name} window`))),
    ),
  );
  const failures = windows.flatMap((window) =>
    Object.entries(window.failures).map(([reason, number]) => h("li", { class: "hint" }, `${count(number)} failed in the ${words(window.name)} window: ${reason}`)),
  );
  const content = [
    scenario.error && callout("bad", "It did not pass", h("p", {}, scenario.error)),
    windows.length > 0 && [h("div", { class: "side bare" }, table(WINDOW_COLUMNS, windows)), h("ul", { class: "entries" }, checks, failures), stressCharts(scenario, signal)],
  ];
  return card({ title: scenario.id, hint, tools }, h("div", { class: "stack" }, content));
}

function actual({ actual: value }) {
  return value == null ? "undefined" : amount(Number.isInteger(value) ? value : value.toPrecision(5));
}
