// The agent part of the form for a new backtest.

import { fill, h } from "../view/dom.js";
import { callout, card, select } from "../view/parts.js";
import { field, fieldGrid, parameterFields, settingInput } from "./fields.js";

const EXAMPLE = "Buy when the hourly trend is up and funding is low. Risk at most 1% of equity on a trade, and always set a stop-loss.";

/** `specSelect` is the market's choice of spec, whose own agent is offered. `read()` gives this part of the request. */
export function agentFields({ workspace, defaults, saved_skills: savedSkills }, specSelect) {
  const chosenSpec = () => workspace.specs.find(({ path }) => path === specSelect.value);
  const python = select({}, workspace.agents.map(({ reference }) => [reference, reference]));
  const skillFile = select({}, workspace.skills.map(({ path, name }) => [path, `${name} (${path})`]));
  const savedSkill = select({}, savedSkills.map(([title, number]) => [title, `${title} (version ${number})`]));
  const name = h("input", { required: true, maxlength: 80, placeholder: "trend-follower" });
  const strategy = h("textarea", { required: true, rows: 6, placeholder: EXAMPLE });
  const model = h("select");
  const params = fieldGrid();
  const specAgent = h("code", { class: "hint" });
  const ways = [
    {
      label: "The spec's",
      isOffered: () => chosenSpec()?.agent || chosenSpec()?.skill,
      usesModel: () => !chosenSpec().agent,
      reference: () => chosenSpec().agent,
      fields: specAgent,
      read: () => ({}),
    },
    { label: "Python agent", isOffered: () => python.length, reference: () => python.value, fields: field("Class", python), read: () => ({ agent: python.value }) },
    { label: "Skill file", isOffered: () => skillFile.length, usesModel: () => true, fields: field("Skill", skillFile), read: () => ({ skill: skillFile.value }) },
    {
      label: "Saved skill",
      isOffered: () => savedSkill.length,
      usesModel: () => true,
      fields: field("Skill", savedSkill, "One that you have run or saved before."),
      read: () => ({ skill: { name: savedSkill.value, version: savedSkills[savedSkill.selectedIndex][1] } }),
    },
    {
      label: "Write a skill",
      isOffered: () => true,
      usesModel: () => true,
      fields: [field("Skill name", name), field("Strategy", strategy, "In plain words. The model reads it at every decision.")],
      read: () => ({ skill: { name: name.value.trim(), strategy: strategy.value } }),
    },
  ].map((way) => {
    const radio = h("input", { type: "radio", name: "way", onchange: arrange });
    return { ...way, radio, choice: h("label", {}, radio, way.label), panel: h("fieldset", { class: "stack" }, way.fields) };
  });
  const chosen = () => ways.find(({ radio }) => radio.checked);
  const modelField = field("Model", model);
  const cap = field("Spending cap ($)", settingInput("model.max_usd", { type: "number", min: 0, placeholder: "Optional" }), "The run pauses before it would spend more.");
  const noModel = callout("warn", "This server has no model", h("p", {}, "A skill needs one. The server's owner can add it to models.toml in the workspace."));

  function arrange() {
    ways.forEach((way) => (way.choice.hidden = !way.isOffered()));
    if (!chosen()?.isOffered()) ways.find((way) => way.isOffered()).radio.checked = true;
    ways.forEach((way) => (way.panel.hidden = way.panel.disabled = way !== chosen()));
    const usesModel = chosen().usesModel?.();
    modelField.hidden = cap.hidden = !usesModel || !model.length;
    noModel.hidden = !usesModel || model.length > 0;
    fill(params, parameterFields(paramsOf(chosen().reference?.()), true));
  }

  function followSpec() {
    const names = new Set([...(chosenSpec()?.models ?? []), ...workspace.models.map((each) => each.name)]);
    fill(model, [...names].map((each) => h("option", { value: each }, each)));
    fill(specAgent, chosenSpec()?.agent ?? chosenSpec()?.skill);
    arrange();
  }

  /** The spec's values hold for its own agent alone. */
  function paramsOf(reference) {
    const ofSpec = reference && reference === chosenSpec()?.agent ? defaults[specSelect.value]?.["agent.params"] : {};
    return { ...workspace.agents.find((each) => each.reference === reference)?.params, ...ofSpec };
  }

  function read() {
    const isAnother = !modelField.hidden && !chosenSpec()?.models.includes(model.value);
    return { ...chosen().read(), model: isAnother ? model.value : undefined };
  }

  specSelect.addEventListener("change", followSpec);
  python.addEventListener("change", arrange);
  followSpec();
  const content = h(
    "div",
    { class: "stack" },
    h("div", { class: "options", role: "radiogroup", "aria-label": "Kind of agent" }, ways.map((way) => way.choice)),
    ways.map((way) => way.panel),
    params,
    noModel,
    fieldGrid(modelField, field("Decide every", settingInput("agent.every", { "data-unset": "tick" }), "Such as 15m, 4h or 1d."), cap),
  );
  return { read, element: card({ title: "Agent" }, content) };
}
