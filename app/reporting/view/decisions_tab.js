// The list of a run's decisions, beside the audit of the chosen one.

import { go, momentOf } from "./address.js";
import { auditCard } from "./audit.js";
import { h, reveal } from "./dom.js";
import { time } from "./format.js";
import { card, choices, pill } from "./parts.js";
import { empty, region } from "./states.js";
import { PAGE_SIZE, pageRequest, pager } from "./table.js";

const FILTERS = new Map([[undefined, "All"], ["acted", "Acted"], ["refused", "Refused"], ["failed", "Failed"]]);

export function decisionsTab(run, signal) {
  let audit;
  let only;
  let symbol;
  let latest = 0;
  let drawn = new AbortController();
  const linkTo = (at) => at != null && run.auditHref({ at, symbol }, { only });

  const detail = region(
    (request) => (run.overview.run.ticks_done ? run.source.audit(request) : null),
    (answer, request, chosen) => {
      drawn.abort();
      drawn = new AbortController();
      if (!answer) return card({}, run.overview.run.ticks_done ? empty("No decisions to show", "The agent held at every tick, and said nothing.") : empty("No ticks yet"));
      return auditCard(answer, { run, linkTo, order: request.order, symbol: chosen, signal: AbortSignal.any([signal, drawn.signal]) });
    },
  );
  const list = region((request) => run.source.decisions(request), (page) => listOf(page, linkTo, only), { onclick: ({ target }) => target.closest("li") && reveal(detail.element) });
  const filters = region(
    (chosen) => chosen,
    (chosen) => choices("chips", "Outcome", [...FILTERS].map(([name, label]) => ({ label, href: run.href("decisions", { only: name }), current: name === chosen }))),
  );

  async function show(query) {
    only = FILTERS.has(query.only) ? query.only : undefined;
    filters.load(only);
    const order = /^\d+$/.test(query.order) ? Number(query.order) : null;
    symbol = order == null ? query.symbol : undefined; // one that came with an order is of that decision alone
    const turn = ++latest;
    const answer = await detail.load({ at: momentOf(query.at), order, only }, query.symbol);
    if (turn !== latest) return;
    audit = answer;
    const before = list.element.querySelector("ol");
    const place = { first: before?.firstChild.textContent, top: before?.scrollTop, hadFocus: before?.contains(document.activeElement) };
    await list.load({ only, offset: pageRequest(query).offset, limit: PAGE_SIZE, around: query.page ? null : audit?.at }, symbol);
    const after = list.element.querySelector("ol");
    if (after && after !== before) keepPlace(after, place, audit?.at);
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

/** A rebuilt list keeps its scroll and its focus, and brings the chosen decision into sight. */
function keepPlace(list, { first, top, hadFocus }, at) {
  if (list.firstChild.textContent === first) list.scrollTop = top;
  const chosen = list.querySelector(`a[data-at="${at}"]`);
  if (!chosen) return;
  chosen.setAttribute("aria-current", "true");
  if (hadFocus) chosen.focus({ preventScroll: true });
  list.scrollTop = Math.min(Math.max(list.scrollTop, chosen.offsetTop + chosen.offsetHeight - list.clientHeight), chosen.offsetTop);
}
