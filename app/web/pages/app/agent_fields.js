// The agent part of the form for a new backtest.

import { fill, h } from "../view/dom.js";
import { callout, card, select } from "../view/parts.js";
import { field, fieldGrid } from "./fields.js";
import { EVERY_HINT } from "./settings.js";
import { savedSkillFields, skillFields } from "./skill_fields.js";

const EXAMPLE = "Buy when the hourly trend is up and funding is low. Risk at most 1% of equity on a trade, and always set a stop-loss.";

/** `base()` is what the form begins from: see `baseOf`. `arrange()` follows a change in it, and `read()` gives this part of the request. */
export function agentFields({ workspace, saved_skills: savedSkills, run }, { base, draft, settings, onModel }) {
  const python = draft.keep("python", select({ onchange: arrange }, workspace.agents.map(({ reference }) => [reference, reference])));
  const skillFile = draft.keep("file", select({}, workspace.skills.map(({ path, name }) => [path, `${name} (${path})`])));
  const saved = savedSkillFields(savedSkills, draft);
  const ownSkill = run?.skill && skillFields(run.skill, draft);
  const name = draft.keep("skill name", h("input", { required: true, maxlength: 80, placeholder: "trend-follower" }));
  const strategy = draft.keep("strategy", h("textarea", { required: true, rows: 6, placeholder: EXAMPLE }));
  const model = h("select", { onchange: followModel });
  const [panel, params] = [h("div", { class: "stack" }), fieldGrid()];
  const ways = [
    {
      label: run ? "The run's" : "The spec's",
      isOffered: () => base().title,
      agent: () => base().agent,
      fields: () => [h("p", { class: "hint" }, h("code", {}, base().title), run && !run.skill && ", as it was stored with the run. For the file as it is now, choose Python agent."), ownSkill?.element],
      read: () => ({ skill: ownSkill?.read() }),
    },
    {
      label: "Python agent",
      isOffered: () => python.length,
      agent: () => workspace.agents[python.selectedIndex],
      fields: () => field("Class", python),
      read: () => ({ agent: python.value }),
    },
    { label: "Skill file", isOffered: () => skillFile.length, fields: () => field("Skill", skillFile), read: () => ({ skill: skillFile.value }) },
    { label: "Saved skill", isOffered: () => savedSkills.length, fields: saved.open, read: () => ({ skill: saved.read() }) },
    {
      label: "Write a skill",
      isOffered: () => true,
      fields: () => [field("Skill name", name), field("Strategy", strategy, "In plain words. The model reads it at every decision.")],
      read: () => ({ skill: { name: name.value.trim(), strategy: strategy.value } }),
    },
  ].map((way) => {
    const radio = draft.keep("way", h("input", { type: "radio", name: "way", value: way.label, onchange: arrange }));
    return { ...way, radio, choice: h("label", {}, radio, way.label) };
  });
  const chosen = () => ways.find(({ radio }) => radio.checked);
  const modelHint = h("span");
  const modelField = field("Model", model, modelHint);
  const cap = field("Spending cap ($)", settings.input("model.max_usd", { "data-unset": "None" }), "The run pauses before it would spend more.");
  const noModel = callout("warn", "This server has no model", h("p", {}, "A skill needs one. The server's owner can add it to models.toml in the workspace."));
  let shown;

  function arrange() {
    ways.forEach((way) => (way.choice.hidden = !way.isOffered()));
    if (!chosen()?.isOffered()) ways.find((way) => way.isOffered()).radio.checked = true;
    if (shown !== chosen() || shown === ways[0]) fill(panel, (shown = chosen()).fields());
    const agent = chosen().agent?.();
    fill(params, settings.parameters(agent, agent && base().paramsOf(agent)));
    const names = [...new Set([base().model, ...workspace.models.map((each) => each.name)].filter(Boolean))];
    fill(model, agent && !base().model && h("option", { value: "" }, "None"), names.map((each) => h("option", { value: each }, each)));
    draft.keep(agent ? "model of an agent" : "model of a skill", model);
    fill(modelHint, agent && "Only for an agent that calls one.");
    modelField.hidden = !names.length;
    noModel.hidden = Boolean(agent) || names.length > 0;
    followModel();
  }

  function followModel() {
    cap.hidden = !model.value;
    onModel(model.value);
  }

  const content = h(
    "div",
    { class: "stack" },
    h("div", { class: "options", role: "radiogroup", "aria-label": "Kind of agent" }, ways.map((way) => way.choice)),
    panel,
    params,
    noModel,
    fieldGrid(modelField, field("Decide every", settings.input("agent.every", { "data-unset": "tick" }), EVERY_HINT), cap),
  );
  const read = () => ({ ...chosen().read(), model: model.value && model.value !== base().model ? model.value : undefined });
  return { arrange, read, element: card({ title: "Agent" }, content) };
}
