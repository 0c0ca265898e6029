// A run's recorded decisions, played under other costs.

import { href } from "../view/address.js";
import { fill, h } from "../view/dom.js";
import { count, counted, pct, time } from "../view/format.js";
import { change, facts } from "../view/parts.js";
import { table } from "../view/table.js";
import { get, post, route } from "./api.js";
import { closeButton, dialogButtons, openDialog, submitting } from "./dialog.js";
import { draftOf } from "./drafts.js";
import { field, fieldGrid } from "./fields.js";
import { blame, settingFields } from "./settings.js";

const MOST_ORDERS = 20;
const COSTS = { "Taker fee (bps)": "broker.taker_bps", "Maker fee (bps)": "broker.maker_bps", "Slippage (bps)": "broker.slippage_bps" };

export async function openRecost(id) {
  const [run, setup] = await Promise.all([get(route`/runs/${id}`), get(route`/view/runs/${id}/setup`)]);
  const settings = settingFields({ draft: draftOf(`recost ${run.run_id}`), types: setup.types, filledIn: true, example: "broker.min_fee = 1" });
  const [problem, outcome] = [h("div"), h("div", { class: "stack" })];

  async function recost() {
    fill(outcome);
    const changes = settings.read(form);
    if (!Object.keys(changes).length) throw new Error("These are the run's own costs. Change at least one.");
    const found = await post(route`/runs/${run.run_id}/recost`, { settings: changes }).catch((error) => blame(form, error));
    fill(outcome, outcomeOf(run, found));
  }

  const form = h(
    "form",
    { class: "stack", onsubmit: submitting(problem, "Not played", recost) },
    h("p", { class: "hint" }, "Plays the recorded decisions under other costs, as a new run. The agent does not react to them, and no model is called."),
    fieldGrid(Object.entries(COSTS).map(([label, key]) => field(label, settings.input(key)))),
    settings.other,
    problem,
    dialogButtons(closeButton(), h("button", { type: "submit", class: "primary" }, "Play")),
    outcome,
  );
  settings.showDefaults(form, setup.defaults);
  openDialog("Other costs", form).classList.add("wide");
}

function outcomeOf(before, { orders, ...after }) {
  const columns = [
    { label: "Decision (UTC)", minor: true, cell: (order) => time(order.at) },
    ...Object.entries({ Order: "order", Was: "was", Now: "now" }).map(([label, name]) => ({ label, wraps: true, cell: (order) => order[name] })),
  ];
  return [
    facts([
      ["Return as recorded", change(pct, before.metrics?.total_return_pct)],
      ["Return under these costs", change(pct, after.metrics.total_return_pct)],
      ["Orders that fared differently", count(orders.length)],
    ]),
    orders.length > 0 && h("div", { class: "side bare" }, table(columns, orders.slice(0, MOST_ORDERS))),
    orders.length > MOST_ORDERS && h("p", { class: "hint" }, `These are the first ${counted(MOST_ORDERS, "order")}.`),
    h(
      "div",
      { class: "row" },
      h("a", { class: "button", href: href(["runs", after.run_id]) }, "Open the new run"),
      h("a", { class: "button", href: href(["compare"], { runs: `${before.run_id},${after.run_id}` }) }, "Compare the two"),
    ),
  ];
}
