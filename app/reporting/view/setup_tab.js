// All that a run's result depends on, and the digest that proves it.

import { h } from "./dom.js";
import { asText, clock, count, duration, listed, sentence, time } from "./format.js";
import { card, facts } from "./parts.js";
import { region } from "./states.js";

export function setupTab(run) {
  const { element, load } = region(() => run.overview, render, { class: "stack" });
  return { element, show: () => load() };
}

function render({ run, config, sources, end_at: endAt }) {
  const record = facts([
    ["Digest", h("code", {}, run.digest ?? "none yet")],
    ["Events", count(run.events)],
    ["Ticks", `${count(run.ticks_done)} of ${count(run.ticks_total)}`],
    ["Created", `${clock(run.created_at)} UTC`],
    run.finished_at && ["Finished", `${clock(run.finished_at)} UTC`],
    ...Object.entries(run.labels).map(([name, text]) => [sentence(name), text]),
  ], "near");
  const hint = "The digest is the SHA-256 of the run's events. The same spec, data and model replies give the same one.";
  const { symbols, start_at: startAt, ...market } = config.market;
  const { every_months: months, every_ms: everyMs, ...agent } = config.agent;
  const every = months ? `${months}mo` : everyMs ? duration(everyMs) : "tick";
  const sections = Object.entries({ ...config, agent: { ...agent, every }, market: { symbols, start_at: startAt, end_at: endAt, ...market } }).filter(([, section]) => section);
  return [
    card({ title: "Log", hint }, record),
    card({ title: "Data", hint: "The run has its own copy, so these files may have changed since." }, dataFacts(sources)),
    h("div", { class: "masonry" }, sections.map(([name, section]) => card({ title: `[${name}]` }, settings(section)))),
  ];
}

/** From texts such as "bars: btc.csv". */
function dataFacts(sources) {
  if (!sources.length) return h("p", { class: "hint" }, "The names of its files were not recorded.");
  const byKind = Map.groupBy(sources.map((each) => each.split(/: (.*)/s)), ([kind]) => kind);
  return facts([...byKind].map(([kind, pairs]) => [sentence(kind), listed(pairs.map(([, name]) => name), 30)]), "near");
}

/** Parameters are written as JSON, so that the text "False" or "700" cannot pass for what it is not. */
function settings(section) {
  const pairs = Object.entries(section).flatMap(([name, value]) =>
    name === "params" ? Object.entries(value).map(([key, each]) => [`params.${key}`, JSON.stringify(each)]) : [setting(name, value)],
  );
  return facts(pairs.map(([name, text]) => [h("code", {}, name), text]));
}

function setting(name, value) {
  if (value == null) return [name.replace(/_ms$/, ""), h("span", { class: "hint" }, "not set")];
  if (name.endsWith("_at")) return [name.slice(0, -3), `${time(value)} UTC`];
  if (name.endsWith("_ms")) return [name.slice(0, -3), (value < 0 ? "−" : "") + duration(Math.abs(value))];
  return [name, Array.isArray(value) ? value.map(asText).join(", ") || "none" : asText(value)];
}
