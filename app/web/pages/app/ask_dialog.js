// One decision made again, with the answers beside the recorded one.

import { fill, h } from "../view/dom.js";
import { clock, count, counted, iso, time, usd } from "../view/format.js";
import { callout, more, pill, select, warnings } from "../view/parts.js";
import { reasoning, verdicts } from "../view/reasoning.js";
import { loading } from "../view/states.js";
import { get, route } from "./api.js";
import { changeFields } from "./change_fields.js";
import { closeButton, dialogButtons, openDialog, postConfirmed, submitting } from "./dialog.js";
import { draftOf } from "./drafts.js";
import { field, fieldGrid } from "./fields.js";

const TIMES = [1, 2, 3, 5, 10].map((number) => [String(number), String(number)]);

export async function openAsk({ run, config }, audit) {
  const draft = draftOf(`ask ${run.run_id} ${audit.at}`);
  const changes = changeFields(run.run_id, draft);
  const times = draft.keep("times", select({}, TIMES));
  const [problem, outcome] = [h("div"), h("div", { class: "stack" })];

  async function ask() {
    fill(outcome, loading());
    try {
      const answer = await changes.send((body) => postConfirmed(route`/runs/${run.run_id}/ask`, { ...body, at: iso(audit.at), times: Number(times.value) }));
      fill(outcome, answer && answersOf(answer));
    } catch (error) {
      fill(outcome);
      throw error;
    }
  }

  const [asks] = await Promise.all([get(route`/runs/${run.run_id}/asks`, { limit: 10000 }), changes.load(audit.seen.previous_at ?? config.market.start_at)]);
  const earlier = asks.items.map((each) => ({ ...each, answers: each.answers.filter(({ at }) => at === audit.at) })).filter(({ answers }) => answers.length);
  const form = h(
    "form",
    { class: "stack", onsubmit: submitting(problem, "Not asked", ask) },
    h("p", { class: "hint" }, `Makes the decision of ${time(audit.at)} UTC again from the same state, and pays only for that. The run stays as it is.`),
    changes.element,
    fieldGrid(field("How many times", times)),
    problem,
    dialogButtons(closeButton(), h("button", { type: "submit", class: "primary" }, "Ask")),
    outcome,
    earlier.toReversed().map((each) => more(`Asked ${clock(each.created_at)} UTC${each.settings && `, with ${each.settings}`}`, h("div", { class: "stack" }, answersOf(each)))),
  );
  openDialog("Ask again", form).classList.add("wide");
}

function answersOf({ answers, error, cost_usd: cost, warnings: cautions }) {
  const side = (title, answer, badge) =>
    h(
      "section",
      { class: "side stack", "aria-label": title },
      h("h3", { class: "row" }, title, badge),
      answer.verdicts.length ? verdicts(answer) : !answer.error && h("p", { class: "hint" }, "Proposed nothing."),
      reasoning({ ...answer, failure: answer.error && { error: answer.error } }),
    );
  const again = (answer, index) => side(`Answer ${index + 1}`, answer, answer.changed ? pill("partial", "Other actions") : pill("", "Same actions"));
  const changed = answers.filter((answer) => answer.changed).length;
  return [
    error && callout("bad", "It did not finish", h("p", {}, error)),
    warnings(cautions),
    answers.length > 0 && [
      h("p", {}, `${count(changed)} of ${counted(answers.length, "answer")} acted differently. `, cost !== 0 && `Model cost: ${cost == null ? "unknown" : usd(cost)}.`),
      h("div", { class: "columns" }, side("Recorded", answers[0].recorded), answers.map(again)),
    ],
  ];
}
