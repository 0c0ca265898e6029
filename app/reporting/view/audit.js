// One tick, in the order that it happened: what the agent saw, what it thought, the verdict, and what followed.

import { classes, h } from "./dom.js";
import { amount, time, usd, words } from "./format.js";
import { card, pill } from "./parts.js";
import { reasoning, verdicts } from "./reasoning.js";
import { whatWasSeen } from "./seen.js";
import { stepLink } from "./table.js";

const SILENCES = {
  hold: "The agent was asked, and proposed and said nothing.",
  not_asked: "The agent was not asked at this tick.",
  unfinished: "The log ends before this decision does.",
};
const hint = (text) => h("p", { class: "hint" }, text);

/** `order` is the one that the reader came by, whose fill is picked out. */
export function auditCard(audit, { run, linkTo, order, signal }) {
  const { decision } = audit;
  const steps = [
    audit.seen && ["What the agent could see", whatWasSeen(audit, run.overview.busiest_symbol, signal)],
    ["Its reasoning", [decision && reasoning(decision), (!decision || audit.outcome === "unfinished") && hint(SILENCES[audit.outcome])]],
    decision?.verdicts.length && ["The risk gate's verdict", verdicts(decision)],
    decision?.verdicts.length && ["What followed", followed(decision, order)],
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
    h("ol", { class: "steps" }, steps.map(([title, content]) => h("li", {}, h("h3", {}, title), content))),
  );
  element.classList.add("audit");
  return element;
}

function followed(decision, order) {
  if (!decision.followed.length) return hint(decision.orders.length ? "Its orders have not filled." : "No order was placed.");
  const entry = (event) =>
    h(
      "li",
      { class: classes(event.order_id === order && "chosen") },
      h("time", {}, time(event.filled_at ?? event.at)),
      h("span", {}, event.type === "fill" ? fillText(event) : cancellationText(event)),
    );
  return h("ul", { class: "entries" }, decision.followed.map(entry));
}

function fillText(fill) {
  return [
    h("strong", {}, `${fill.side === "buy" ? "Bought" : "Sold"} ${amount(fill.qty)} `, h("bdi", {}, fill.symbol), ` at ${amount(fill.price)}`),
    h("span", { class: "hint" }, ` ${words(fill.kind)}, ${fill.liquidity}, fee ${usd(fill.fee)} `),
    fill.kind === "liquidation" && pill("liquidation"),
    fill.ambiguous && pill("ambiguous", "Ambiguous: the worse order of prices was assumed"),
  ];
}

function cancellationText({ order_id: id, reason, detail }) {
  return [`Order ${id} was cancelled`, h("span", { class: "hint" }, ` ${[words(reason), detail].filter(Boolean).join(": ")}`)];
}
