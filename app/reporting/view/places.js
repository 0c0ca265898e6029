// Coming back to a list or a tab finds it as it was left: its filter, zoom, scroll and focus.

import { currentAddress, href } from "./address.js";
import { focusIn, refocus } from "./dom.js";
import { recall, retain } from "./storage.js";

const MOST_PLACES = 100;
const places = new Map(recall("sessionStorage", "places"));

/** The address of a view, with the query that it last had. */
export function lastHref(path) {
  return href(path, places.get(href(path))?.query);
}

/** Calls `show(address)` now, and whenever the address changes. It returns a promise of the view being filled. */
export function followAddress(show, signal) {
  let current;

  function leave() {
    places.delete(href(current.path));
    places.set(href(current.path), { query: current.query, top: scrollY, focus: focusIn(document.body) });
    retain("sessionStorage", "places", [...places].slice(-MOST_PLACES));
  }

  async function arrive() {
    if (current) leave();
    const [left, address] = [current, currentAddress()];
    const place = places.get(href(address.path));
    current = address;
    const shown = show(address);
    const hasMoved = !left || href(left.path) !== href(address.path);
    if (!hasMoved || !place || href([], place.query) !== href([], address.query)) return;
    const top = scrollY;
    await shown;
    if (address !== current || scrollY !== top) return; // the reader has gone on meanwhile
    scrollTo(0, place.top);
    if (document.activeElement === document.body) refocus(document.body, place.focus);
  }

  history.scrollRestoration = "manual"; // the browser would try before the view has arrived
  addEventListener("hashchange", arrive, { signal });
  addEventListener("pagehide", leave, { signal });
  arrive();
}
