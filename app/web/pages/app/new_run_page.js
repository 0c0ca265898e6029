// A new backtest: the form, its estimate, and the confirmation that starts it.

import { go, href } from "../view/address.js";
import { fill, h } from "../view/dom.js";
import { count, duration, usd } from "../view/format.js";
import { callout, card, facts, pageHeader } from "../view/parts.js";
import { empty, loading, region } from "../view/states.js";
import { agentFields } from "./agent_fields.js";
import { get, post } from "./api.js";
import { actionButton, postConfirmed, submitting } from "./dialog.js";
import { field, fieldGrid, otherSettingsField, settingInput, settingsOf, showDefaults } from "./fields.js";
import { marketFields } from "./market_fields.js";
import { demoButton } from "./runs_page.js";

const BASES = {
  earlier_runs: "From this model's earlier runs.",
  prompt_size: "From the size of the prompt. A model that thinks at length costs more.",
  assumed_prompt: "From an assumed prompt, since this agent writes its own.",
};

export function newRunPage({ signal }) {
  const hasData = ({ workspace }) => workspace.data.length || workspace.specs.some((spec) => !spec.is_job);
  const body = region(() => get("/view/form", {}, signal), (choices) => (hasData(choices) ? formOf(choices) : noData()));
  body.load();
  return { element: h("div", { class: "stack" }, pageHeader({ title: "New backtest" }), body.element) };
}

function noData() {
  const advice = ["Put bar files in the server's workspace, or run ", h("code", {}, "backtape init ."), " there for synthetic ones."];
  return card({}, empty("The workspace has no data", advice, demoButton()));
}

function formOf(choices) {
  const { workspace, defaults } = choices;
  const market = marketFields(choices);
  const agent = agentFields(choices, market.spec);
  const name = h("input", { maxlength: 80, placeholder: "Optional" });
  const [outcome, problem] = [h("div", { class: "stack" }), h("div")];
  const estimateButton = h("button", { type: "submit", class: "primary" }, "Estimate");
  let edits = 0;

  /** What is started is always what was estimated: any edit withdraws the estimate. */
  function withdraw() {
    edits += 1;
    estimateButton.hidden = false;
    fill(outcome, h("p", { class: "hint" }, "See what it would cost and how long it would take. Nothing starts until you confirm."));
  }

  async function estimate() {
    const request = { ...market.read(), ...agent.read(), settings: settingsOf(form), name: name.value.trim() || undefined };
    const asOf = edits;
    fill(outcome, loading());
    const found = await post("/runs/estimate", request).catch((error) => {
      withdraw();
      throw error;
    });
    if (asOf !== edits) return;
    const start = async () => {
      const run = await postConfirmed("/runs", { ...request, confirm: found.needs_confirmation });
      if (run) go(href(["runs", run.run_id]));
    };
    estimateButton.hidden = true;
    fill(outcome, estimateOf(found), actionButton({ class: "primary" }, start, "Confirm and start"));
  }

  const number = (label, key) => field(label, settingInput(key, { type: "number" }));
  const account = card(
    { title: "Account", hint: "An empty field keeps the value in grey." },
    h(
      "div",
      { class: "stack" },
      fieldGrid(number("Starting cash ($)", "broker.cash"), number("Leverage", "broker.leverage"), number("Taker fee (bps)", "broker.taker_bps")),
      otherSettingsField(),
    ),
  );
  const form = h(
    "form",
    { class: "form-layout", oninput: withdraw, onsubmit: submitting(problem, "It cannot start like this", estimate) },
    h("div", { class: "stack" }, workspace.truncated && callout("warn", "The workspace is too large to list in full"), market.element, agent.element, account),
    card({ title: "Cost and time" }, h("div", { class: "stack" }, field("Name", name), outcome, problem, estimateButton)),
  );
  const follow = () => showDefaults(form, defaults[market.spec.value] ?? {});
  market.spec.addEventListener("change", follow);
  follow();
  withdraw();
  return form;
}

function estimateOf(estimate) {
  const cost = estimate.cost_usd == null ? "Unknown" : usd(estimate.cost_usd);
  return [
    facts([
      ["Model cost", h("strong", {}, estimate.model ? cost : "None")],
      ["Time", h("strong", {}, estimate.model ? `About ${duration(Math.max(Math.round(estimate.seconds), 1) * 1000)}` : "No model to wait for")],
      ["Decisions", `Up to ${count(estimate.decisions)}`],
      estimate.model && ["Model calls", count(estimate.calls)],
      estimate.model && ["Tokens", count(estimate.input_tokens + estimate.output_tokens)],
      estimate.model && estimate.budget?.remaining_usd != null && ["Left of today's budget", usd(estimate.budget.remaining_usd)],
    ]),
    estimate.model && h("p", { class: "hint" }, BASES[estimate.basis]),
    estimate.needs_confirmation && callout("warn", "Check the cost", h("p", {}, estimate.reason)),
  ];
}
