// A new run that shares this one's history up to a tick.

import { go, href } from "../view/address.js";
import { h } from "../view/dom.js";
import { duration, iso, time } from "../view/format.js";
import { select } from "../view/parts.js";
import { get, route } from "./api.js";
import { closeButton, dialogButtons, openDialog, postConfirmed, submitting } from "./dialog.js";
import { field, fieldGrid, otherSettingsField, parameterFields, settingInput, settingsOf } from "./fields.js";

export async function openFork({ run, config }, audit) {
  const { agent } = config;
  const models = config.model ? (await get("/workspace")).models.map(({ name }) => [name, name]) : [];
  const model = select({}, [["", `${config.model?.name} (as now)`], ...models.filter(([name]) => name !== config.model.name)]);
  const strategy = h("textarea", { rows: 4, placeholder: "Leave it empty to keep the skill as it is." });
  // A fork shares its tick's decision too, so deciding again means forking one tick earlier.
  const again = h("input", { type: "checkbox", checked: true });
  const problem = h("div");

  async function fork() {
    const created = await postConfirmed(route`/runs/${run.run_id}/fork`, {
      at: iso(again.checked ? (audit.seen.previous_at ?? config.market.start_at) : audit.at),
      settings: settingsOf(form),
      model: model.value || undefined,
      skill: strategy.value.trim() ? { name: agent.name, strategy: strategy.value } : undefined,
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
    agent.kind === "skill" && field("New strategy", strategy, "It replaces the whole skill."),
    otherSettingsField(),
    h("label", { class: "row" }, again, "Make this tick's decision again"),
    problem,
    dialogButtons(closeButton("Not now"), h("button", { type: "submit", class: "primary" }, "Start the fork")),
  );
  openDialog("Fork from here", form);
}
