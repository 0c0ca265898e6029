// What can be done to a run from its page.

import { href } from "../view/address.js";
import { fill, h } from "../view/dom.js";
import { asText, counted } from "../view/format.js";
import { icon } from "../view/icons.js";
import { callout, facts, isUnderWay } from "../view/parts.js";
import { failure, loading } from "../view/states.js";
import { post, route } from "./api.js";
import { openAsk } from "./ask_dialog.js";
import { actionButton, closeButton, dialogButtons, openDialog, postConfirmed, submitting } from "./dialog.js";
import { field } from "./fields.js";
import { openFork } from "./fork_dialog.js";
import { openRecost } from "./recost_dialog.js";
import { valueOf } from "./values.js";

export function runActions(run, onChange) {
  const id = run.run_id;
  const cancel = () => post(route`/runs/${id}/cancel`).then(onChange);
  const resume = (body) => postConfirmed(route`/runs/${id}/resume`, body).then(onChange);
  const edit = h("a", { class: "button", href: href(["new"], { from: id }) }, icon("edit"), "Edit and run again");
  if (isUnderWay(run)) return [run.status !== "cancel_requested" && actionButton({}, cancel, icon("cross"), "Cancel"), edit];
  const askFirst = run.status === "paused" && run.model;
  const partners = [run.labels.forked_from ?? run.labels.edited_from ?? run.labels.recost_of, id].filter(Boolean).join();
  return [
    !["complete", "damaged"].includes(run.status) && actionButton({ class: "primary" }, () => (askFirst ? openResume(run, resume) : resume()), "Resume"),
    edit,
    run.status !== "damaged" && actionButton({}, () => openRecost(id), icon("percent"), "Other costs"),
    h("a", { class: "button", href: href(["compare"], { runs: partners }) }, icon("compare"), "Compare"),
    h("a", { class: "button", href: route`/view/runs/${id}/report.html`, download: true }, icon("download"), "Report"),
    h("button", { onclick: () => openReplay(id) }, icon("replay"), "Replay"),
  ];
}

/** No agent decided on a recost's account, so there is none to ask or to fork. */
export function auditActions(overview, audit) {
  if (overview.run.labels.recost_of) return null;
  return [
    !["not_asked", "unfinished"].includes(audit.outcome) && actionButton({}, () => openAsk(overview, audit), icon("replay"), "Ask again"),
    actionButton({}, () => openFork(overview, audit), icon("fork"), "Fork from here"),
  ];
}

function openResume(run, resume) {
  const cap = h("input", { inputmode: "decimal" });
  const problem = h("div");
  const submit = () => resume(cap.value.trim() ? { max_usd: valueOf(cap.value, "number", cap.ariaLabel) } : {}).then(() => dialog.close());
  const form = h(
    "form",
    { class: "stack", onsubmit: submitting(problem, "Not resumed", submit) },
    run.error && h("p", {}, run.error),
    field("Spending cap ($)", cap, "For the whole run. Leave it empty to keep the cap as it is."),
    problem,
    dialogButtons(closeButton("Not now"), h("button", { type: "submit", class: "primary" }, "Resume")),
  );
  const dialog = openDialog("Resume the run", form);
}

function openReplay(id) {
  const verdict = h("div", { class: "stack" });
  const again = h("button", { onclick: () => replay(true) }, "Run the agent again too");
  async function replay(agent) {
    again.disabled = true;
    fill(verdict, loading());
    fill(verdict, await post(route`/runs/${id}/replay`, { agent }).then((check) => verdictOf(check, agent), failure));
    again.disabled = false;
  }
  const about = "Puts the recorded ticks and decisions through the gate and the broker again, and compares every byte. No model is called.";
  openDialog("Replay", h("p", { class: "hint" }, about), verdict, dialogButtons(again, closeButton()));
  replay(false);
}

function verdictOf(check, withAgent) {
  if (!check.ok) {
    const versions = ["recorded", "derived"].filter((name) => check[name]).map((name) => [h("h4", {}, name), h("pre", {}, asText(check[name]))]);
    return [callout("bad", "The replay differs", h("p", {}, check.error)), versions];
  }
  const scope = `${counted(check.events, "event")} over ${counted(check.ticks, "tick")}${withAgent ? ", with the agent run again" : ""}.`;
  return [callout("good", "The replay matches", h("p", {}, scope)), facts([["Digest", h("code", {}, check.digest)]])];
}
