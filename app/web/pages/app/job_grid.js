// A job's model-by-day grid, and one model-day in a dialog.

import { href } from "../view/address.js";
import { h } from "../view/dom.js";
import { date, duration, pct, price, quantity, sentence, time, usd } from "../view/format.js";
import { callout, card, change, facts, heat, pill } from "../view/parts.js";
import { region } from "../view/states.js";
import { pager, table } from "../view/table.js";
import { get } from "./api.js";
import { closeButton, dialogButtons, openDialog } from "./dialog.js";

export const DAYS_A_PAGE = 31;
const CELL = { "min-width": "56px", padding: "7px 6px" };
const place = (each) => JSON.stringify([each.date, each.model]);

/** Days go down, since there are many more of them than models. */
export function gridCard({ job, offset, dates, results }) {
  const days = new Map(job.progress.details.map((day) => [place(day), day]));
  const played = new Map(results.map((result) => [place(result), result]));
  const largest = Math.max(...results.map((result) => Math.abs(result.daily_return_pct ?? 0)));
  const models = [...new Set([...job.models, ...job.leaderboard.models.map(({ model }) => model).sort()])];

  function cell(on, model) {
    const day = days.get(place({ date: on, model }));
    // A day that this job left unplayed may have been played since. That belongs to the later job.
    const result = !day || (!day.owed && ["completed", "failed"].includes(day.status)) ? played.get(place({ date: on, model })) : null;
    const status = day?.status ?? result?.status;
    if (!result && status !== "failed") {
      return h("td", {}, h("span", { class: "hint", style: CELL }, status === "running" ? pill(status) : status === "cancelled" ? "Not played" : status ? sentence(status) : "–"));
    }
    const open = (event) => {
      event.preventDefault();
      openDay(job, on, model, day, result);
    };
    const gain = result && pct(result.daily_return_pct, true);
    const content = status === "failed" ? [pill("failed", result ? "Failed" : "Not played"), gain && [" ", h("span", { class: "minor" }, gain)]] : gain;
    const style = { ...CELL, ...(status === "completed" && heat(result.daily_return_pct / largest)) };
    return h("td", {}, h("a", { href: href(["runs", (day ?? result).run_id]), onclick: open, style, title: day?.error ?? result?.error }, content));
  }

  const head = h("tr", {}, h("th"), models.map((model) => h("th", { scope: "col", style: { width: `${100 / models.length}%` } }, model)));
  const row = (on) => h("tr", {}, h("th", { scope: "row" }, date(on)), models.map((model) => cell(on, model)));
  const grid = h("table", { class: "heat grid" }, h("thead", {}, head), h("tbody", {}, dates.map(row)));
  const hint = "Each day's return, from close to close. Choose one for its positions, trades and reasoning.";
  return card({ title: "Model-days", hint }, h("div", { class: "scrolls" }, grid), pager({ total: job.date_range.length, offset }, DAYS_A_PAGE));
}

function openDay(job, on, model, day, result) {
  const full = region(() => get("/results", { job_id: job.job_id, date: on, model, detail: "full" }), ({ items }) => items.map(details), { class: "stack" });
  const error = day?.error ?? result?.error;
  openDialog(
    `${model}, ${date(on)}`,
    error && callout("bad", result ? "This day failed" : "This day was not played to its end", h("p", {}, error)),
    result && [figures(result, day), full.element],
    dialogButtons(closeButton()),
  );
  if (result) full.load();
}

function figures(result, day) {
  return facts([
    ["PnL", [change(usd, result.daily_pnl_usd), ` (${pct(result.daily_return_pct, true)})`]],
    ["Equity at the close", usd(result.equity_usd)],
    ["Model cost", result.ai_cost_usd == null ? "Unknown" : usd(result.ai_cost_usd)],
    day?.duration_seconds != null && ["Took", duration(day.duration_seconds * 1000)],
  ]);
}

function details(result) {
  const positions = [
    { label: "Position", wraps: true, cell: (each) => each.symbol },
    { label: "Quantity", figure: true, cell: (each) => quantity(each.qty) },
    { label: "Entry", figure: true, minor: true, cell: (each) => price(each.entry_price) },
    { label: "Unrealised", figure: true, cell: (each) => change(usd, each.unrealized_pnl_usd) },
  ];
  const trades = [
    { label: "Trade (UTC)", cell: (each) => time(each.time).slice(5) },
    { label: "", wraps: true, cell: (each) => [pill(each.side), ` ${quantity(each.qty)} ${each.symbol}`] },
    { label: "Price", figure: true, cell: (each) => price(each.price) },
  ];
  const reasoning = [
    { label: "Decision (UTC)", cell: (each) => h("a", { href: href(["runs", result.run_id, "decisions"], { at: each.time }) }, time(each.time).slice(5)) },
    { label: "Reasoning", wraps: true, cell: (each) => (each.error ? h("span", { class: "loss" }, each.error) : each.notes.join(" ")) },
  ];
  const tables = [[positions, result.positions], [trades, result.trades], [reasoning, result.reasoning]];
  return tables.map(([columns, rows]) => rows?.length > 0 && h("div", { style: { "--pad": "0px" } }, table(columns, rows)));
}
