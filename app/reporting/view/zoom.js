// The stretch of time that charts show. It is kept in the address as `from` and `to`.

import { currentAddress, go, hrefWith, momentOf } from "./address.js";
import { h } from "./dom.js";
import { iso } from "./format.js";
import { icon } from "./icons.js";
import { scrollsByTouch } from "./plot.js";

const SHORTEST_MS = 10_000;
export const ZOOM_HINT = scrollsByTouch ? "Zoom with the buttons." : "Drag to zoom.";

/** `{start, end}`, or null for the whole run. */
export function spanOf(query) {
  const [start, end] = [query.from, query.to].map(momentOf);
  return start != null && end != null && start < end ? { start, end } : null;
}

export function zoomTo(span) {
  const edge = (at) => iso(Math.round(at / 1000) * 1000);
  go(hrefWith({ from: span && edge(span.start), to: span && edge(Math.max(span.end, span.start + SHORTEST_MS)) }));
}

/** For a keyboard or a touch screen. `whole()` gives the span of the run. */
export function zoomButtons(whole) {
  function move(scale, shift) {
    const limits = whole();
    const { start, end } = spanOf(currentAddress().query) ?? limits;
    const length = (end - start) * scale;
    if (length >= limits.end - limits.start) return zoomTo(null);
    const first = Math.min(Math.max((start + end - length) / 2 + shift * length, limits.start), limits.end - length);
    zoomTo({ start: first, end: first + length });
  }
  const button = (name, label, ...how) =>
    h("button", { class: "square", title: label, "aria-label": label, onclick: () => move(...how) }, icon(name));
  return h(
    "div",
    { class: "joined", role: "group", "aria-label": "Zoom" },
    button("left", "Earlier", 1, -0.5),
    button("minus", "Zoom out", 3, 0),
    button("plus", "Zoom in", 1 / 3, 0),
    button("right", "Later", 1, 0.5),
    h("button", { onclick: () => zoomTo(null) }, "All"),
  );
}
