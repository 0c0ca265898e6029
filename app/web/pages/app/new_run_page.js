// A new backtest: the form, its estimate, and the confirmation that starts it.

import { go, href } from "../view/address.js";
import { fill, h } from "../view/dom.js";
import { count, counted, duration, usd } from "../view/format.js";
import { callout, card, entries, facts, pageHeader } from "../view/parts.js";
import { empty, loading, region } from "../view/states.js";
import { agentFields } from "./agent_fields.js";
import { get, post, route } from "./api.js";
import { actionButton, postConfirmed, submitting } from "./dialog.js";
import { draftOf } from "./drafts.js";
import { field, fieldGrid } from "./fields.js";
import { marketFields } from "./market_fields.js";
import { demoButton } from "./runs_page.js";
import { blame, settingFields } from "./settings.js";

const BASES = {
  earlier_runs: "From this model's earlier runs.",
  prompt_size: "From the size of the prompt. A model that thinks at length costs more.",
  assumed_prompt: "From an assumed prompt, since this agent writes its own.",
};

/** With `from` in the address, the form begins from that run. */
export function newRunPage({ signal }) {
  async function read(from) {
    const [choices, run] = await Promise.all([get("/view/form", {}, signal), from && get(route`/view/runs/${from}/setup`, {}, signal)]);
    return { ...choices, run };
  }

  function render(choices) {
    const { workspace, run } = choices;
    const hasData = run || workspace.data.length || workspace.specs.some((spec) => !spec.is_job);
    return [
      run && h("p", { class: "about" }, "It begins from the settings of ", h("a", { href: href(["runs", run.run_id]) }, run.run_id), ", which stays as it is."),
      leftOut(workspace.left_out),
      hasData ? formOf(choices) : noData(),
    ];
  }
  const body = region(read, render, { class: "stack" });
  return { element: h("div", { class: "stack" }, pageHeader({ title: "New backtest" }), body.element), show: ({ query }) => body.load(query.from) };
}

function leftOut(files) {
  const entry = ({ path, reason }) => h("li", {}, h("span", {}, h("code", {}, path), ": ", reason));
  return files.length > 0 && callout("warn", `${counted(files.length, "file")} in the workspace cannot be used`, entries(files, entry, ({ path }) => 1 + (path === "models.toml")));
}

function noData() {
  const advice = ["Put bar files in the server's workspace, or run ", h("code", {}, "backtape init ."), " there for synthetic ones."];
  return card({}, empty("The workspace has no data", advice, demoButton()));
}

/** The run that is being edited, or else the chosen spec: its agent, model and settings. */
function baseOf({ workspace, defaults, run }, specPath) {
  if (run) {
    const paramsOf = ({ name }) => (name === run.agent.name ? run.defaults["agent.params"] : {});
    return { title: run.agent.name, agent: run.skill ? null : run.agent, model: run.model, defaults: run.defaults, paramsOf };
  }
  const spec = workspace.specs.find(({ path }) => path === specPath);
  const paramsOf = ({ reference }) => (reference === spec?.agent ? defaults[specPath]["agent.params"] : {});
  const agent = spec?.agent && (workspace.agents.find(({ reference }) => reference === spec.agent) ?? { reference: spec.agent, types: {} });
  return { title: spec?.agent ?? spec?.skill, agent, model: spec?.models[0], defaults: defaults[specPath] ?? {}, paramsOf };
}

function formOf(choices) {
  const { workspace, types, run } = choices;
  const draft = draftOf(run ? `edit ${run.run_id}` : "new");
  const settings = settingFields({ draft, types, filledIn: Boolean(run) });
  const market = marketFields(choices, { draft, settings });
  const base = () => baseOf(choices, market.spec.value);
  const agent = agentFields(choices, { base, draft, settings, onModel: showDefaults });
  const name = draft.keep("name", h("input", { maxlength: 80, placeholder: "Optional" }));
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
    const request = { from_run: run?.run_id, ...market.read(), ...agent.read(), settings: settings.read(form), name: name.value.trim() || undefined };
    const asOf = edits;
    fill(outcome, loading());
    const found = await post("/runs/estimate", request).catch((error) => {
      withdraw();
      blame(form, error);
    });
    if (asOf !== edits) return;
    const start = async () => {
      const started = await postConfirmed("/runs", { ...request, confirm: found.needs_confirmation });
      if (started) go(href(["runs", started.run_id]));
    };
    estimateButton.hidden = true;
    fill(outcome, estimateOf(found), actionButton({ class: "primary" }, start, "Confirm and start"));
  }

  function showDefaults(model) {
    const cap = model === base().model ? {} : { "model.max_usd": workspace.models.find((each) => each.name === model)?.max_usd };
    settings.showDefaults(form, { ...base().defaults, ...cap });
  }

  function clear() {
    draft.clear();
    form.replaceWith(formOf(choices));
  }

  const number = (label, key) => field(label, settings.input(key));
  const account = card(
    { title: "Account", hint: "An empty field keeps the value in grey." },
    h(
      "div",
      { class: "stack" },
      fieldGrid(number("Starting cash ($)", "broker.cash"), number("Leverage", "broker.leverage"), number("Taker fee (bps)", "broker.taker_bps")),
      settings.other,
    ),
  );
  const form = h(
    "form",
    { class: "form-layout", oninput: withdraw, onsubmit: submitting(problem, "It cannot start like this", estimate) },
    h("div", { class: "stack" }, workspace.truncated && callout("warn", "The workspace is too large to list in full"), market.element, agent.element, account),
    card({ title: "Cost and time" }, h("div", { class: "stack" }, field("Name", name), outcome, problem, estimateButton, h("button", { type: "button", class: "quiet", onclick: clear }, "Clear the form"))),
  );
  market.spec.addEventListener("change", agent.arrange);
  agent.arrange();
  withdraw();
  return form;
}

function estimateOf(estimate) {
  const { max_usd: cap, decisions_within_cap: withinCap } = estimate;
  const cost = estimate.cost_usd == null ? "Unknown" : withinCap == null ? usd(estimate.cost_usd) : `At most ${usd(cap)}`;
  const pause = `The whole run would cost about ${usd(estimate.cost_usd)}, so it would pause after about ${count(withinCap)} of its ${counted(estimate.decisions, "decision")}.`;
  return [
    facts([
      ["Model cost", h("strong", {}, estimate.model ? cost : "None")],
      cap != null && ["Spending cap", usd(cap)],
      ["Time", h("strong", {}, estimate.model ? `About ${duration(Math.max(Math.round(estimate.seconds), 1) * 1000)}` : "No model to wait for")],
      ["Decisions", `Up to ${count(estimate.decisions)}`],
      estimate.model && ["Model calls", count(estimate.calls)],
      estimate.model && ["Tokens", count(estimate.input_tokens + estimate.output_tokens)],
      estimate.model && estimate.budget?.remaining_usd != null && ["Left of today's budget", usd(estimate.budget.remaining_usd)],
    ]),
    estimate.model && h("p", { class: "hint" }, BASES[estimate.basis]),
    withinCap != null && callout("warn", "The cap would pause it", h("p", {}, pause)),
    estimate.needs_confirmation && callout("warn", "Check the cost", h("p", {}, estimate.reason)),
  ];
}
