// Keeping a page current.

export const BUSY_MS = 700;
export const IDLE_MS = 5000;

/** Changes whenever a run has moved. */
export function versionOf({ status, digest, ticks_done: ticks }) {
  return [status, digest, ticks].join();
}

/**
 * Calls `step` until `signal` aborts, waiting `pauseMs()` before each call. A slow answer lengthens the wait,
 * so that watching a long run does not starve it, and a hidden tab asks for nothing.
 */
export function poll(step, pauseMs, signal) {
  let timer;
  const wait = (tookMs) => {
    clearTimeout(timer);
    if (!signal.aborted) timer = setTimeout(now, Math.max(pauseMs(), 2 * tookMs));
  };
  async function now() {
    const began = performance.now();
    try {
      if (!document.hidden) await step();
    } finally {
      wait(performance.now() - began);
    }
  }
  signal.addEventListener("abort", () => clearTimeout(timer));
  wait(0);
  return { now };
}

/** A page made of one region, which is asked again while `isBusy(answer)`, and seldom otherwise. */
export function polledPage(element, place, isBusy, signal) {
  let query;
  let busy = true;
  const load = async () => {
    const answer = await place.load(query);
    busy = Boolean(answer && isBusy(answer));
  };
  poll(load, () => (busy ? BUSY_MS : IDLE_MS), signal);
  return {
    element,
    show(address) {
      query = address.query;
      return load();
    },
  };
}
