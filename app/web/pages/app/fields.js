// Form fields.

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
