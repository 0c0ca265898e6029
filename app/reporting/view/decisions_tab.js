// The list of a run's decisions, beside the audit of the chosen one.

import { go, momentOf } from "./address.js";
import { auditCard } from "./audit.js";
import { h } from "./dom.js";
import { time } from "./format.js";
import { card, choices, pill } from "./parts.js";
import { empty, region } from "./states.js";
import { PAGE_SIZE, pageRequest, pager } from "./table.js";

const FILTERS = new Map([[undefined, "All"], ["acted", "Acted"], ["refused", "Refused"], ["failed", "Failed"]]);

export function decisionsTab(run, signal) {
  let audit;
  let only;
  let drawn = new AbortController();
  const linkTo = (at) => at != null && run.auditHref({ at }, { only });

  const detail = region(
    (request) => (run.overview.run.ticks_done ? run.source.audit(request) : null),
    (answer, request) => {
      drawn.abort();
      drawn = new AbortController();
      if (!answer) return card({}, empty("No ticks yet"));
      return auditCard(answer, { run, linkTo, order: request.order, signal: AbortSignal.any([signal, drawn.signal]) });
    },
  );
  const list = region((request) => run.source.decisions(request), (page) => listOf(page, linkTo, only));
  const filters = region(
    (chosen) => chosen,
    (chosen) => choices("chips", "Outcome", [...FILTERS].map(([name, label]) => ({ label, href: run.href("decisions", { only: name }), current: name === chosen }))),
  );

  async function show(query) {
    only = FILTERS.has(query.only) ? query.only : undefined;
    filters.load(only);
    const order = /^\d+$/.test(query.order) ? Number(query.order) : null;
    const answer = await detail.load({ at: momentOf(query.at), order, only });
    audit = answer ?? audit;
    if (!answer && detail.element.hasAttribute("aria-busy")) return; // overtaken by a later step
    await list.load({ only, offset: pageRequest(query).offset, limit: PAGE_SIZE, around: query.page ? null : answer?.at });
    markCurrent(list.element, answer?.at);
  }

  function step(event) {
    if (!audit || event.altKey || event.ctrlKey || event.metaKey || event.target.closest("input, select, textarea, dialog")) return;
    const [earlier, later] = event.shiftKey ? [audit.seen?.previous_at, audit.seen?.next_at] : [audit.previous_decision_at, audit.next_decision_at];
    const target = linkTo({ arrowleft: earlier, k: earlier, arrowright: later, j: later }[event.key.toLowerCase()]);
    if (!target) return;
    event.preventDefault();
    go(target);
  }

  addEventListener("keydown", step, { signal });
  const side = h("section", { class: "card flush decision-list", "aria-label": "Decisions" }, h("header", {}, filters.element), list.element);
  return { element: h("div", { class: "audit-layout" }, side, detail.element), show };
}

function listOf(page, linkTo, only) {
  if (!page.total) return empty(only ? `None ${only}` : "No decisions", !only && "The agent has not acted, spoken or failed at any tick.");
  const item = ({ at, outcome, did, why }) =>
    h(
      "li",
      {},
      h(
        "a",
        { href: linkTo(at), "data-at": at },
        h("div", { class: "row" }, h("strong", {}, time(at)), pill(outcome)),
        did && h("p", {}, did),
        why && h("p", { class: "hint" }, why),
      ),
    );
  return [h("ol", {}, page.rows.map(item)), pager(page)];
}

/** Scrolls the list alone, and only when the choice has changed. */
function markCurrent(list, at) {
  const [was, is] = [list.querySelector("a[aria-current]"), list.querySelector(`a[data-at="${at}"]`)];
  if (was === is) return;
  was?.removeAttribute("aria-current");
  if (!is) return;
  is.setAttribute("aria-current", "true");
  const scroller = is.closest("ol");
  scroller.scrollTop = Math.min(Math.max(scroller.scrollTop, is.offsetTop + is.offsetHeight - scroller.clientHeight), is.offsetTop);
}
