// One run, kept current while it is under way.

import { fill, h } from "../view/dom.js";
import { callout, isUnderWay, pageHeader, pill } from "../view/parts.js";
import { loadPlotly } from "../view/plot.js";
import { damage, runView } from "../view/run_view.js";
import { failure, loading } from "../view/states.js";
import { spanOf } from "../view/zoom.js";
import { get, route } from "./api.js";
import { BUSY_MS, IDLE_MS, poll, versionOf } from "./polling.js";
import { auditActions, runActions } from "./run_actions.js";
import { runSource } from "./run_source.js";

export function runPage({ id, signal }) {
  const [notice, body] = [h("div"), h("div", { class: "stack" }, loading())];
  const source = runSource(id, signal);
  let address;
  let overview;
  let view;
  let shownVersion;

  async function open() {
    try {
      const arriving = source.overview();
      if (address.path.length === 2) source.askEarly(address.query.symbol, spanOf(address.query));
      loadPlotly().catch(() => {}); // meanwhile; each chart reports a failure in its own place
      overview = await arriving;
    } catch (error) {
      return fill(body, error.code === "damaged" ? [pageHeader({ title: id, badges: pill("damaged") }), damage(error.message)] : failure(error, open));
    }
    if (signal.aborted) return;
    const watching = poll(refresh, () => (isUnderWay(overview.run) ? BUSY_MS : IDLE_MS), signal);
    view = runView({
      source,
      overview,
      signal,
      base: ["runs", id],
      actions: (run) => runActions(run, watching.now),
      auditActions: (audit) => auditActions(overview, audit),
    });
    fill(body, view.element);
    const shown = view.show(address);
    source.forgetEarly(); // what was not taken by now would be stale later
    return shown;
  }

  /** A run that has ended may still be resumed or extended from elsewhere, which its cheap status shows. */
  async function refresh() {
    try {
      const latest = await get(route`/runs/${id}`, {}, signal);
      if (versionOf(latest) !== (shownVersion ?? versionOf(overview.run))) {
        overview = await source.overview();
        await view.refresh(overview);
        // The overview is read from the log, which may be ahead of the status, so it cannot tell whether that has moved.
        shownVersion = versionOf({ ...latest, status: overview.run.status });
      }
      fill(notice);
    } catch (error) {
      if (!signal.aborted) fill(notice, callout("warn", "This page may be out of date", h("p", {}, error.message)));
    }
  }

  return {
    element: h("div", { class: "stack" }, notice, body),
    show(next) {
      const isFirst = !address;
      address = next;
      return isFirst ? open() : view?.show(next);
    },
  };
}
