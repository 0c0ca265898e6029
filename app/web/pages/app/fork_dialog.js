// A new run that shares this one's history up to a tick.

import { go, href } from "../view/address.js";
import { h } from "../view/dom.js";
import { iso, time } from "../view/format.js";
import { route } from "./api.js";
import { changeFields } from "./change_fields.js";
import { closeButton, dialogButtons, openDialog, postConfirmed, submitting } from "./dialog.js";
import { draftOf } from "./drafts.js";

export async function openFork({ run, config }, audit) {
  const draft = draftOf(`fork ${run.run_id} ${audit.at}`);
  const changes = changeFields(run.run_id, draft, { isFork: true });
  // A fork shares its tick's decision too, so deciding again means forking one tick earlier.
  const forkAt = () => (again.checked ? (audit.seen.previous_at ?? config.market.start_at) : audit.at);
  const again = draft.keep("again", h("input", { type: "checkbox", checked: true, onchange: () => changes.load(forkAt()) }));
  const problem = h("div");

  async function fork() {
    const created = await changes.send((body) => postConfirmed(route`/runs/${run.run_id}/fork`, { ...body, at: iso(forkAt()) }));
    if (!created) return;
    draft.clear();
    go(href(["runs", created.run_id]));
  }

  await changes.load(forkAt());
  const form = h(
    "form",
    { class: "stack", onsubmit: submitting(problem, "Not forked", fork) },
    h("p", { class: "hint" }, `The new run shares this one's history up to ${time(audit.at)} UTC. It goes on from the settings in force then, with your changes.`),
    changes.element,
    h("label", { class: "row" }, again, "Make this tick's decision again"),
    problem,
    dialogButtons(closeButton("Not now"), h("button", { type: "submit", class: "primary" }, "Start the fork")),
  );
  openDialog("Fork from here", form);
}
