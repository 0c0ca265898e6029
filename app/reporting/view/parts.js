// The small pieces that pages are made of.

import { classes, h } from "./dom.js";
import { counted, sentence, tone } from "./format.js";
import { icon } from "./icons.js";

const TONES = {
  good: ["complete", "completed", "passed", "accepted", "long", "buy"],
  bad: ["error", "damaged", "failed", "refused", "short", "sell", "liquidation"],
  busy: ["loading", "running", "computing_metrics"],
  warn: ["paused", "partial", "cancel_requested", "unfinished", "ambiguous"],
  info: ["acted", "open"],
};

const MOST_UNFOLDED = 8;

export const UNDER_WAY = ["queued", "loading", "running", "computing_metrics", "cancel_requested"];

export function isUnderWay({ status }) {
  return UNDER_WAY.includes(status);
}

export function pill(status, text = sentence(status)) {
  return h("span", { class: classes("pill", Object.keys(TONES).find((key) => TONES[key].includes(status))) }, text);
}

export function brand(target) {
  return h("a", { class: "brand", href: target }, h("span", { class: "logo" }, icon("tape")), "Backtape");
}

export function pageHeader({ title, badges, about, actions }) {
  const line = about && h("p", { class: "about" }, about.filter(Boolean).map((part) => h("bdi", {}, part)));
  return h(
    "header",
    { class: "page-header" },
    h("div", {}, h("div", { class: "row" }, h("h1", {}, title), badges), line),
    actions && h("div", { class: "row" }, actions),
  );
}

export function card({ title, hint, tools, flush }, ...content) {
  const heading = h("div", {}, h("h2", {}, title), hint && h("p", { class: "hint" }, hint));
  return h(
    "section",
    { class: classes("card", flush && "flush"), "aria-label": typeof title === "string" && title },
    title && h("header", {}, heading, tools && h("div", { class: "row" }, tools)),
    content,
  );
}

export function tiles(items) {
  const tile = ({ label, value, colour, note }) =>
    h("div", {}, h("dt", {}, label), h("dd", { class: classes("value", colour) }, value), h("dd", { class: "hint" }, note));
  return h("dl", { class: "tiles" }, items.map(tile));
}

/** Labels on the left and values on the right, from `[label, value]` pairs. */
export function facts(pairs, extraClass) {
  const fact = ([label, value]) => h("div", {}, h("dt", {}, label), h("dd", {}, value));
  return h("dl", { class: classes("facts", extraClass) }, pairs.filter(Boolean).map(fact));
}

/** Of a long list, the few with the highest `weightOf`, and the others. Both keep their order. */
export function foremost(items, weightOf) {
  if (items.length <= MOST_UNFOLDED) return [items, []];
  const weighty = items.filter(weightOf).toSorted((one, other) => weightOf(other) - weightOf(one));
  const shown = new Set((weighty.length ? weighty : items).slice(0, MOST_UNFOLDED));
  return [items.filter((item) => shown.has(item)), items.filter((item) => !shown.has(item))];
}

/** A list of which only the foremost are unfolded. */
export function entries(items, entry, weightOf) {
  const [shown, others] = foremost(items, weightOf).map((list) => list.length > 0 && h("ul", { class: "entries" }, list.map(entry)));
  return [shown, others && more(`${others.childElementCount} more`, others)];
}

export function more(summary, ...content) {
  return h("details", { class: "more" }, h("summary", {}, summary), content);
}

export function callout(kind, title, ...content) {
  return h(
    "div",
    { class: `callout ${kind}`, role: kind === "bad" ? "alert" : "note" },
    icon(kind === "good" ? "check" : "warning"),
    h("div", {}, h("strong", {}, title), content),
  );
}

export function warnings(lines, about = "") {
  return lines.length > 0 && callout("warn", counted(lines.length, "warning") + about, h("ul", {}, lines.map((line) => h("li", {}, line))));
}

/** A gain or a loss, with its sign and its colour. */
export function change(format, value) {
  return h("span", { class: tone(value) }, format(value, true));
}

export function legend(entries) {
  const entry = ({ label, token, shape = "line" }) =>
    h("li", {}, h("i", { class: `swatch ${shape}`, style: { color: `var(--${token})` } }), label);
  return h("ul", { class: "legend" }, entries.map(entry));
}

export function progressBar(fraction) {
  return h("progress", { max: 1, value: fraction, "aria-label": "Progress" });
}

/** A row of links of which one is current, from `{label, href, current, count}`. */
export function choices(kind, label, items) {
  const link = (item) =>
    h("a", { href: item.href, "aria-current": item.current && "page" }, item.label, item.count && h("small", {}, item.count));
  return h("nav", { class: kind, "aria-label": label }, items.map(link));
}

/** From `[value, text]` pairs. */
export function select(attributes, options, chosen) {
  return h("select", attributes, options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)));
}

/** The background of a cell in a heat map. `strength` runs from -1 to 1. */
export function heat(strength) {
  const share = strength ? Math.round(8 + 40 * Math.min(Math.abs(strength), 1)) : 0;
  return { background: `color-mix(in srgb, var(--${strength < 0 ? "down" : "up"}) ${share}%, var(--sunken))` };
}
