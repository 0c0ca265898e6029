// Fields for the keys of a spec, and the settings that are read from them.

import { fill, h } from "../view/dom.js";
import { field } from "./fields.js";
import { TYPE_WORDS, textOf, typeOf, unquoted, valueOf } from "./values.js";

const PARAMS = "agent.params";
const LONGEST_LINE = 60;
export const EVERY_HINT = "Such as 15m, 4h, 1d or 1mo.";

/** `types` has the type of each key of a spec. With `filledIn`, fields show the present values as text to edit, not in grey. */
export function settingFields({ draft, types, filledIn, example = "risk.drawdown_pct = 20" }) {
  const lines = draft.keep("other", h("textarea", { rows: 2, class: "code", spellcheck: "false" }));
  let parameterTypes = {};
  let givenParams = {};
  const typeFor = (key) => parameterTypes[key] ?? types[key];

  /** Never of type "number": a browser would read 1,5 as 15. Left empty or as it was, it changes nothing. */
  function input(key, attributes = {}) {
    const inputmode = ["number", "integer"].includes(types[key]) && "decimal";
    return draft.keep(key, h("input", { "data-setting": key, autocomplete: "off", inputmode, ...attributes }));
  }

  /** `given` has the values that a spec or a run sets, and `agent` is its entry in the workspace's listing. */
  function parameters(agent, given = {}) {
    const values = { ...agent?.params, ...given };
    givenParams = given;
    parameterTypes = Object.fromEntries(Object.entries(values).map(([name, value]) => [`${PARAMS}.${name}`, agent?.types[name] ?? typeOf(value)]));
    return Object.entries(values).map(([name, value]) => {
      const placeholder = value == null && !(name in given) ? "Its default" : textOf(value ?? "none");
      const [key, shown] = [`${PARAMS}.${name}`, filledIn && name in given && placeholder];
      const isProse = typeof value === "string" && (value.length > LONGEST_LINE || /[\r\n]/.test(value)); // an input would drop its line breaks
      const control = isProse ? draft.keep(key, h("textarea", { "data-setting": key, rows: 5, placeholder }, shown)) : input(key, { placeholder, value: shown });
      return field(name, control, typeHint(control, parameterTypes[control.dataset.setting]));
    });
  }

  /** Shows in each field what it stands for when it is left alone. Its `data-unset` words a setting that has no value. */
  function showDefaults(form, defaults) {
    for (const control of form.querySelectorAll(`input[data-setting]:not([data-setting^="${PARAMS}."], [type=date])`)) {
      const value = defaults[control.dataset.setting];
      control.placeholder = value ?? control.dataset.unset ?? "";
      if (filledIn) control.defaultValue = value ?? "";
    }
  }

  function read(form) {
    const places = new Map();
    const settings = [];
    function add(key, text, label, place) {
      const twin = [...places.keys()].find((other) => `${other}.`.startsWith(`${key}.`) || key.startsWith(`${other}.`));
      if (twin) throw new Error(`${key} is set twice: in ${places.get(twin)} and in ${place}. Keep one of them.`);
      places.set(key, place);
      settings.push([key, valueOf(text, typeFor(key), label)]);
    }
    for (const control of changedIn(form)) add(control.dataset.setting, control.value, control.ariaLabel, `the field “${control.ariaLabel}”`);
    for (const line of lines.value.split("\n").filter((each) => each.trim())) {
      const [, key, text] = line.match(/^\s*([^=\s]+)\s*=(.*\S.*)$/) ?? [];
      if (!key) throw new Error(`Other settings: “${line.trim()}” is not a setting. Write it like broker.taker_bps = 2.`);
      add(key, typeFor(key) === "text" ? unquoted(text) : text, key, "Other settings");
    }
    return Object.fromEntries([...keepingNone(settings), ...settings]);
  }

  /** The server takes the text "none" for no value, unless the parameter holds text already. */
  function keepingNone(settings) {
    const texts = settings.filter(([key, value]) => key in parameterTypes && typeof value === "string" && value.toLowerCase() === "none");
    return texts.length ? [[PARAMS, { ...givenParams, ...Object.fromEntries(texts.map(([key, value]) => [key.slice(PARAMS.length + 1), value])) }]] : [];
  }

  const other = field("Other settings", lines, ["Keys of the spec, one on each line, such as ", h("code", {}, example)]);
  return { input, parameters, other, showDefaults, read };
}

/** A refusal that is about one of the form's fields calls it by its label, and goes to it. */
export function blame(form, error) {
  const control = changedIn(form).find(({ dataset }) => error.field === `settings.${dataset.setting}`);
  control?.focus();
  if (control) error.message = error.message.replaceAll(`settings.${control.dataset.setting}`, control.ariaLabel).replaceAll(control.dataset.setting, control.ariaLabel);
  throw error;
}

function changedIn(form) {
  return [...form.querySelectorAll("[data-setting]")].filter((control) => !control.closest("[hidden]") && control.value.trim() && control.value !== control.defaultValue?.replace(/\r\n?/g, "\n"));
}

/** Where the agent does not give the type, the reader sees how their text will be taken. */
function typeHint(control, type) {
  if (type) return `Takes ${TYPE_WORDS[type]}.`;
  const hint = h("span");
  const follow = () => fill(hint, control.value.trim() ? `Read as ${TYPE_WORDS[typeOf(valueOf(control.value))] ?? "no value"}.` : "Put text in quotes if it looks like a number.");
  control.addEventListener("input", follow);
  follow();
  return hint;
}
