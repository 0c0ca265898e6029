// One tick, in the order that it happened: what the agent saw, what it thought, the verdict, and what followed.

import { classes, h } from "./dom.js";
import { time } from "./format.js";
import { eventText, isDescribed } from "./orders.js";
import { card, entries, pill } from "./parts.js";
import { reasoning, verdicts } from "./reasoning.js";
import { featuresRead, whatWasSeen } from "./seen.js";
import { stepLink } from "./table.js";

const SILENCES = {
  hold: "The agent was asked, and proposed and said nothing.",
  not_asked: "The agent was not asked at this tick.",
  unfinished: "The log ends before this decision does.",
};
const NOT_IN_REPORTS = "A report leaves out the bars, news and account that the agent saw. The web app and backtape audit show them.";
const hint = (text) => h("p", { class: "hint" }, text);

/** `order` is the one that the reader came by, whose fill is picked out. `symbol` is one that they chose. */
export function auditCard(audit, { run, linkTo, order, symbol: chosen, signal }) {
  const { decision } = audit;
  const ofOrder = decision?.followed.filter((event) => event.order_id === order) ?? [];
  const cameBy = ofOrder.findLast(({ type }) => type === "fill") ?? ofOrder.at(-1);
  const likely = [chosen, cameBy?.symbol, decision?.verdicts[0]?.symbol, decision?.followed[0]?.symbol, run.overview.busiest_symbol];
  const symbol = likely.find((each) => run.overview.config.market.symbols.includes(each));
  const brought = audit.tick_events?.filter(isDescribed) ?? [];
  const steps = [
    brought.length && ["What this tick brought", events(brought, symbol)],
    ["What the agent could see", [audit.seen ? whatWasSeen(audit, symbol, signal) : hint(NOT_IN_REPORTS), featuresRead(decision?.features, symbol)]],
    ["Its reasoning", [decision && reasoning(decision), (!decision || audit.outcome === "unfinished") && hint(SILENCES[audit.outcome])]],
    decision?.verdicts.length && ["The risk gate's verdict", verdicts(decision, symbol)],
    decision?.verdicts.length && ["What followed", followed(decision, symbol, order)],
  ].filter(Boolean);
  const key = (text) => h("kbd", {}, text);
  const keys = h("span", { class: "keys" }, key("←"), " ", key("→"), " step between decisions", audit.seen && ["; with ", key("Shift"), ", between ticks"]);
  const tools = [
    run.auditActions?.(audit),
    stepLink("left", "Previous decision", linkTo(audit.previous_decision_at)),
    stepLink("right", "Next decision", linkTo(audit.next_decision_at)),
  ];
  const element = card(
    { title: h("span", { class: "row" }, `${time(audit.at)} UTC`, pill(audit.outcome)), hint: keys, tools },
    cameBy && h("p", { class: "came-by" }, h("span", { class: "hint" }, `What you chose, at ${time(cameBy.filled_at ?? cameBy.at)}: `), eventText(cameBy)),
    h("ol", { class: "steps" }, steps.map(([title, content]) => h("li", {}, h("h3", {}, title), content))),
  );
  element.classList.add("audit");
  return element;
}

function followed(decision, symbol, order) {
  if (!decision.followed.length) return hint(decision.orders.length ? "Its orders have not filled." : "No order was placed.");
  return events(decision.followed, symbol, order);
}

function events(list, symbol, order) {
  const isChosen = (event) => order != null && event.order_id === order;
  const entry = (event) => h("li", { class: classes(isChosen(event) && "chosen") }, h("time", {}, time(event.filled_at ?? event.at)), h("span", {}, eventText(event)));
  const isPassed = (event, index) => [event, list[index + 1]].every((each) => each?.reason === "trailed" && each.order_id === event.order_id && each.at === event.at);
  return entries(list.filter((event, index) => !isPassed(event, index)), entry, (event) => 2 * isChosen(event) + (event.symbol === symbol || event.symbol == null));
}
