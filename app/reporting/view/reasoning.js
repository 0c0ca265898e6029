// What an agent said and did in one decision: its notes, or a model's prompt, tool calls and replies.

import { h } from "./dom.js";
import { count, counted, sentence, usd } from "./format.js";
import { callout, entries, pill } from "./parts.js";

const said = (text) => (text ? h("p", { class: "words" }, text) : null);

function note(text, fields = {}) {
  const pairs = Object.entries(fields).map(([name, value]) => h("code", {}, `${name} = ${JSON.stringify(value)}`));
  return pairs.length ? h("p", { class: "words" }, text && [text, "\n"], h("span", { class: "pairs" }, pairs)) : said(text);
}

/** The calls in the agent's own code, outermost first. */
function frames(calls = []) {
  const lines = calls.map(({ file, line, function: name, source }) => `${file ? `${file}, line ${line}, ` : ""}in ${name}${source ? `\n  ${source}` : ""}`);
  return lines.length > 0 && h("pre", {}, lines.join("\n"));
}

export function reasoning({ notes, note_fields: fields, transcript, failure }) {
  const replies = transcript?.steps.map(({ text }) => text?.trim()) ?? [];
  const parts = [
    transcript && conversation(transcript),
    notes.map((text, index) => note(replies.includes(text.trim()) ? "" : text, fields?.[index])), // a skill's closing words are also its note
    failure && callout("bad", "The decision failed, and took no action", h("p", {}, failure.error), frames(failure.frames)),
    failure?.raw_reply && folded(["Raw reply"], [["", failure.raw_reply]]),
  ].flat().filter(Boolean);
  return parts.length ? parts : h("p", { class: "hint" }, "The agent left no note. In Python, ctx.note() records one.");
}

/** Where there are many, refusals and those of `symbol` are shown first. */
export function verdicts(decision, symbol) {
  const entry = ({ action, rule, reason }) =>
    h(
      "li",
      {},
      pill(rule ? "refused" : "accepted"),
      h("div", {}, h("bdi", {}, action), rule && h("p", { class: "hint" }, h("code", {}, rule), ": ", reason)),
    );
  return entries(decision.verdicts, entry, (verdict) => 2 * (symbol != null && verdict.symbol === symbol) + Boolean(verdict.rule));
}

function conversation(transcript) {
  const { steps, input_tokens: input, output_tokens: output, cost_usd: cost } = transcript;
  const models = new Set(steps.map(({ model }) => model).filter(Boolean));
  const step = ({ prompt: asked, reasoning: thought, text, tools, error, retries, model, remarks }) => [
    models.size > 1 && h("h4", {}, model),
    prompt(asked),
    remarks.map((remark) => h("p", { class: "hint" }, remark)),
    retries.map((reason) => h("p", { class: "hint" }, `Retried: ${reason}`)),
    thought && h("p", { class: "words thought" }, thought),
    said(text),
    tools.map(toolUse),
    error && h("p", { class: "loss" }, error),
  ];
  const usage = `${counted(steps.length, "call")}, ${count(input)} tokens in, ${count(output)} out, ${cost == null ? "cost unknown" : usd(cost)}`;
  return [prompt(transcript.prompt), steps.map(step), h("p", { class: "hint" }, [[...models].join(", ") || transcript.model, usage].filter(Boolean).join(": "))].flat(3);
}

function prompt(messages) {
  if (!messages?.length) return null;
  const summary = ["Prompt", h("span", { class: "hint" }, counted(messages.length, "message"))];
  return folded(summary, messages.map(({ role, text }) => [sentence(role), text]));
}

function toolUse({ name, arguments: given, result, error, outside }) {
  const summary = ["Tool", h("code", {}, name), outside && pill("ambiguous", "Outside the time gate"), error && pill("error"), h("code", { class: "hint" }, given)];
  return folded(summary, [["Arguments", given], ["Result", result], ["Error", error]]);
}

function folded(summary, sections) {
  const section = ([title, value]) => Boolean(value) && [title && h("h4", {}, title), h("pre", { tabindex: 0 }, value)];
  return h("details", { class: "folded" }, h("summary", {}, summary), sections.map(section));
}
