// All that a run's result depends on, and the digest that proves it.

import { h } from "./dom.js";
import { asText, clock, count, duration, sentence, time } from "./format.js";
import { card, facts } from "./parts.js";
import { region } from "./states.js";

export function setupTab(run) {
  const { element, load } = region(() => run.overview, render, { class: "stack" });
  return { element, show: () => load() };
}

function render({ run, config }) {
  const record = facts([
    ["Digest", h("code", {}, run.digest ?? "none yet")],
    ["Events", count(run.events)],
    ["Ticks", `${count(run.ticks_done)} of ${count(run.ticks_total)}`],
    ["Created", `${clock(run.created_at)} UTC`],
    run.finished_at && ["Finished", `${clock(run.finished_at)} UTC`],
    ...Object.entries(run.labels).map(([name, text]) => [sentence(name), text]),
  ], "near");
  const hint = "The digest is the SHA-256 of the run's events. The same spec, data and model replies give the same one.";
  const sections = Object.entries(config).filter(([, section]) => section);
  return [
    card({ title: "Log", hint }, record),
    h("div", { class: "masonry" }, sections.map(([name, section]) => card({ title: `[${name}]` }, settings(section)))),
  ];
}

function settings(section) {
  const pairs = Object.entries(section).flatMap(([name, value]) =>
    name === "params" ? Object.entries(value).map(([key, each]) => [`params.${key}`, asText(each)]) : [setting(name, value)],
  );
  return facts(pairs.map(([name, text]) => [h("code", {}, name), text]));
}

function setting(name, value) {
  if (value == null) return [name.replace(/_ms$/, ""), h("span", { class: "hint" }, "not set")];
  if (name.endsWith("_at")) return [name.slice(0, -3), `${time(value)} UTC`];
  if (name.endsWith("_ms")) return [name.slice(0, -3), (value < 0 ? "−" : "") + duration(Math.abs(value))];
  return [name, Array.isArray(value) ? value.join(", ") || "none" : asText(value)];
}
