// Changes to the agent that a run had at some time: its parameters, skill and model. A fork may change more.

import { h } from "../view/dom.js";
import { select } from "../view/parts.js";
import { region } from "../view/states.js";
import { get, route } from "./api.js";
import { field, fieldGrid } from "./fields.js";
import { EVERY_HINT, blame, settingFields } from "./settings.js";
import { skillFields } from "./skill_fields.js";

/** `load(at)` shows what was in force after that time. `send(post)` calls `post` with the request's changes. */
export function changeFields(runId, draft, { isFork } = {}) {
  let read;

  function render(setup) {
    const settings = settingFields({ draft, types: setup.types, filledIn: true });
    const others = setup.models.filter(({ name }) => name !== setup.model).map(({ name }) => [name, name]);
    const model = draft.keep("model", select({}, [["", `${setup.model} (as then)`], ...others]));
    const skill = setup.skill && skillFields(setup.skill, draft, `skill.${setup.agent.name}`);
    const form = h(
      "div",
      { class: "stack" },
      fieldGrid(
        settings.parameters(setup.agent, setup.defaults["agent.params"]),
        isFork && field("Decide every", settings.input("agent.every", { "data-unset": "tick" }), EVERY_HINT),
        setup.model && field("Model", model),
      ),
      skill?.element,
      isFork && settings.other,
    );
    settings.showDefaults(form, setup.defaults);
    read = () => ({ settings: settings.read(form), model: (setup.model && model.value) || undefined, skill: skill?.read() });
    return form;
  }

  const { element, load } = region((at) => get(route`/view/runs/${runId}/setup`, { at }), render);
  return { element, load, send: (post) => post(read?.()).catch((error) => blame(element, error)) };
}
