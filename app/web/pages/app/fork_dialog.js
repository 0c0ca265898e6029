// A new run that shares this one's history up to a tick.

import { go, href } from "../view/address.js";
import { h } from "../view/dom.js";
import { duration, iso, sentence, time } from "../view/format.js";
import { select } from "../view/parts.js";
import { get, route } from "./api.js";
import { closeButton, dialogButtons, openDialog, postConfirmed, submitting } from "./dialog.js";
import { field, fieldGrid, otherSettingsField, parameterFields, settingInput, settingsOf } from "./fields.js";

const PROSE = ["strategy", "thesis", "entry", "exit", "risk"];

/** The run's skill, to edit. An imported run's may not be among the reader's, and can then only be replaced. */
async function skillFields(agent) {
  const stored = await get(route`/skills/${agent.name}/versions/${agent.source}`).catch((error) => {
    if (error.status !== 404) throw error;
  });
  const skill = stored?.skill ?? { name: agent.name, strategy: "" };
  const boxes = PROSE.filter((key) => skill[key] != null).map((key) => [key, h("textarea", { rows: 4 }, skill[key])]);
  const hint = stored ? null : "It replaces the whole skill. Leave it empty to keep the skill as it is.";
  const isEdited = ([, box]) => box.value.trim() !== box.defaultValue.replaceAll("\r\n", "\n").trim();
  return {
    element: boxes.map(([key, box]) => field(sentence(key), box, hint)),
    read: () => (boxes.some(isEdited) ? { ...skill, ...Object.fromEntries(boxes.map(([key, box]) => [key, box.value.trim() || null])) } : undefined),
  };
}

export async function openFork({ run, config }, audit) {
  const { agent } = config;
  const models = config.model ? (await get("/workspace")).models.map(({ name }) => [name, name]) : [];
  const model = select({}, [["", `${config.model?.name} (as now)`], ...models.filter(([name]) => name !== config.model.name)]);
  const skill = agent.kind === "skill" ? await skillFields(agent) : null;
  // A fork shares its tick's decision too, so deciding again means forking one tick earlier.
  const again = h("input", { type: "checkbox", checked: true });
  const problem = h("div");

  async function fork() {
    const created = await postConfirmed(route`/runs/${run.run_id}/fork`, {
      at: iso(again.checked ? (audit.seen.previous_at ?? config.market.start_at) : audit.at),
      settings: settingsOf(form),
      model: model.value || undefined,
      skill: skill?.read(),
    });
    if (created) go(href(["runs", created.run_id]));
  }

  const form = h(
    "form",
    { class: "stack", onsubmit: submitting(problem, "Not forked", fork) },
    h("p", { class: "hint" }, `The new run shares this one's history up to ${time(audit.at)} UTC, and goes on with your changes.`),
    fieldGrid(
      parameterFields(agent.params, false),
      field("Decide every", settingInput("agent.every", { placeholder: agent.every_ms ? duration(agent.every_ms) : "tick" })),
      config.model && field("Model", model),
    ),
    skill?.element,
    otherSettingsField(),
    h("label", { class: "row" }, again, "Make this tick's decision again"),
    problem,
    dialogButtons(closeButton("Not now"), h("button", { type: "submit", class: "primary" }, "Start the fork")),
  );
  openDialog("Fork from here", form);
}
