// Form fields, and spec settings read from them.

import { h } from "../view/dom.js";

let hints = 0;

export function field(label, control, hint) {
  const id = hint && `hint-${++hints}`;
  if (id) control.setAttribute("aria-describedby", id);
  control.setAttribute("aria-label", label);
  return h("label", { class: "field" }, h("span", {}, label), control, hint && h("small", { id, class: "hint" }, hint));
}

export function fieldGrid(...fields) {
  return h("div", { class: "fields" }, fields);
}

/** An input for one key of the spec. Left empty or as it was, it changes nothing. */
export function settingInput(key, attributes = {}) {
  return h("input", { "data-setting": key, autocomplete: "off", step: attributes.type === "number" && "any", ...attributes });
}

/** Shows in each empty input what it stands for. An input's `data-unset` words a setting that has no value. */
export function showDefaults(form, settings) {
  for (const input of form.querySelectorAll("input[data-setting]")) {
    if (input.dataset.setting in settings) input.placeholder = settings[input.dataset.setting] ?? input.dataset.unset ?? "";
  }
}

export function parameterFields(params, asPlaceholders) {
  return Object.entries(params).map(([name, value]) => {
    const text = typeof value === "string" ? value : JSON.stringify(value);
    const shown = asPlaceholders ? { placeholder: text } : { value: text };
    return field(name, settingInput(`agent.params.${name}`, { ...shown, "data-text": typeof value === "string" }));
  });
}

export function otherSettingsField() {
  const lines = h("textarea", { "data-settings": true, rows: 2, class: "code", spellcheck: "false" });
  return field("Other settings", lines, ["Keys of the spec, one on each line, such as ", h("code", {}, "risk.drawdown_pct = 20")]);
}

export function settingsOf(form) {
  const isShown = (control) => !control.closest("[hidden]");
  const typed = [...form.querySelectorAll("[data-setting]")]
    .filter((input) => isShown(input) && input.value.trim() && input.value !== input.defaultValue)
    .map((input) => [input.dataset.setting, "text" in input.dataset ? input.value : valueOf(input.value)]);
  const lines = form.querySelector("[data-settings]").value.split("\n").filter((line) => line.trim());
  return Object.fromEntries([...typed, ...lines.map(settingOf)]);
}

function settingOf(line) {
  const [, key, value] = line.match(/^\s*([^=\s]+)\s*=(.*\S.*)$/) ?? [];
  if (!key) throw new Error(`Other settings: “${line.trim()}” is not a setting. Write it like broker.taker_bps = 2.`);
  return [key, valueOf(value)];
}

/** A number, true, false or a list where it reads as one, and otherwise text. */
function valueOf(text) {
  try {
    return JSON.parse(text);
  } catch {
    return /^\s*[-+]?(\d+\.?\d*|\.\d+)\s*$/.test(text) ? Number(text) : text.trim();
  }
}
