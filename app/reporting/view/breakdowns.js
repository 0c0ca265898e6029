// Where the money went, and which rules refused the agent's actions.

import { classes, h } from "./dom.js";
import { count, counted, usd } from "./format.js";
import { card, change } from "./parts.js";
import { empty } from "./states.js";

export function moneyCard({ money, config }) {
  const usesModel = Boolean(config.model) || money.model !== 0;
  const lines = [
    { label: "Price moves", value: money.price_moves },
    { label: "Fees", value: money.fees },
    config.market.kind === "perp" && { label: "Funding", value: money.funding },
    (config.market.kind === "margin" || money.interest) && { label: "Interest", value: money.interest },
    { label: "Slippage", value: money.slippage },
    money.dividends && { label: "Dividends", value: money.dividends },
    money.shortfall && { label: "Loss beyond the account", value: money.shortfall },
    { label: "Change in equity", value: money.net, isTotal: true },
    usesModel && { label: "Model", value: money.model },
    usesModel && { label: "After the model", value: money.model == null ? null : money.net + money.model, isTotal: true },
  ].filter(Boolean);
  const hint = usesModel ? "The model is paid outside the account, so the return leaves it out." : "From price moves to the change in equity.";
  return card({ title: "Where the money went", hint }, bars(lines, (value) => (value == null ? "unknown" : change(usd, value))));
}

export function refusalsCard(run) {
  const { metrics } = run.overview.run;
  const lines = Object.entries(metrics.rejections_by_rule)
    .sort(([, one], [, other]) => other - one)
    .map(([rule, value]) => ({ label: h("code", {}, rule), value, token: "amber" }));
  const hint = `The risk gate accepted ${count(metrics.total_accepted_actions)} of ${counted(metrics.total_proposed_actions, "action")}.`;
  const tools = lines.length > 0 && h("a", { href: run.href("decisions", { only: "refused" }) }, "See them");
  return card({ title: "Refusals by rule", hint, tools }, lines.length ? bars(lines, count) : empty(null, "Nothing was refused."));
}

function bars(lines, format) {
  const largest = Math.max(...lines.map(({ value }) => Math.abs(value ?? 0))) || 1;
  const bar = ({ label, value, isTotal, token = value < 0 ? "down" : "up" }) =>
    h(
      "div",
      { class: classes(isTotal && "total") },
      h("dt", {}, label),
      h("dd", { class: "track" }, Boolean(value) && h("i", { style: { width: `${(100 * Math.abs(value)) / largest}%`, background: `var(--${token})` } })),
      h("dd", {}, format(value)),
    );
  return h("dl", { class: "bars" }, lines.map(bar));
}
