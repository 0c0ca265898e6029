// What a place shows while it is loading, when it is empty, and when it failed.

import { fill, h, refill } from "./dom.js";
import { callout } from "./parts.js";

export function loading() {
  return h("div", { class: "skeleton", role: "status", "aria-label": "Loading" }, h("i"), h("i"), h("i"));
}

export function empty(title, advice, ...actions) {
  return h("div", { class: "empty" }, title && h("h3", {}, title), advice && h("p", {}, advice), h("div", { class: "row" }, actions));
}

export function failure(error, retry) {
  const again = retry && h("button", { onclick: retry }, "Try again");
  return callout("bad", "This could not be loaded", h("p", {}, error.message), again);
}

/**
 * A place that shows what `read` returns, through `render`. What it holds stays until the answer comes,
 * and an answer that a later request has overtaken is dropped.
 */
export function region(read, render, attributes = {}) {
  const element = h("div", attributes, loading());
  let latest = 0;
  let asked;
  let shown;

  async function load(...request) {
    const turn = ++latest;
    const isPoll = asked === JSON.stringify(request);
    asked = JSON.stringify(request);
    if (!isPoll) element.setAttribute("aria-busy", "true");
    try {
      const answer = await read(...request);
      if (turn !== latest) return;
      // Rebuilding what has not changed would cost the reader their focus and selection at every poll.
      const text = JSON.stringify([request, answer]);
      if (text !== shown) refill(element, render(answer, ...request));
      shown = text;
      element.removeAttribute("aria-busy");
      return answer;
    } catch (error) {
      if (turn !== latest || error.name === "AbortError") return;
      shown = undefined;
      fill(element, failure(error, () => load(...request))).removeAttribute("aria-busy");
    }
  }
  return { element, load };
}
