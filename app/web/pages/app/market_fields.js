// The market part of the form for a new backtest.

import { fill, h } from "../view/dom.js";
import { icon } from "../view/icons.js";
import { callout, card, select } from "../view/parts.js";
import { field, fieldGrid, settingInput } from "./fields.js";

/** `spec` is the select of specs, and `read()` gives this part of the request. */
export function marketFields({ workspace, defaults }) {
  const files = (kind, first) => {
    // A file's kind is a guess from its name, so the others are offered too.
    const paths = workspace.data.toSorted((one, other) => (other.kind === kind) - (one.kind === kind)).map(({ path }) => [path, path]);
    return select({}, [...(first ? [["", first]] : []), ...paths]);
  };
  const specs = workspace.specs.filter((each) => !each.is_job).toSorted((one, other) => Boolean(one.error) - Boolean(other.error)).map(({ path }) => [path, path]);
  const spec = select({ onchange: arrange }, [...specs, ...(workspace.data.length ? [["", "No spec: choose data files"]] : [])]);
  const [news, actions] = [files("news", "None"), files("actions", "None")];
  const kind = select({ "data-setting": "market.kind" }, [["perp", "Perpetual"], ["spot", "Spot"]]);
  const rows = [];
  const symbols = h("div", { class: "stack" });

  function addSymbol() {
    const row = { symbol: h("input", { placeholder: "From the file" }), bars: files("bars", rows.length > 0 && "None"), funding: files("funding", "None") };
    rows.push(row);
    symbols.append(fieldGrid(field("Symbol", row.symbol), field("Bars", row.bars), field("Funding", row.funding)));
  }

  const ownFiles = h(
    "div",
    { class: "stack" },
    symbols,
    h("div", {}, h("button", { type: "button", onclick: addSymbol }, icon("plus"), "Add a symbol")),
    fieldGrid(
      field("Kind", kind),
      field("Calendar", settingInput("market.calendar", { placeholder: "24/7, or XNYS" })),
      field("News", news),
      field("Splits and dividends", actions),
    ),
  );

  const edges = [["From", "market.start", "the first bar"], ["To", "market.end", "the last bar"]].map(([label, key, unset]) => ({ label, key, unset, hint: h("span") }));
  const fault = h("div");

  function arrange() {
    ownFiles.hidden = Boolean(spec.value);
    edges.forEach(({ key, unset, hint }) => fill(hint, `If empty: ${defaults[spec.value]?.[key] ?? unset}.`));
    const error = workspace.specs.find(({ path }) => path === spec.value)?.error;
    fill(fault, error && callout("warn", "This spec cannot be run", h("p", {}, error)));
  }

  function sources(name) {
    const given = rows.filter((row) => row[name].value).map((row) => [row.symbol.value.trim(), row[name].value]);
    const named = given.filter(([symbol]) => symbol);
    if (named.length && named.length < given.length) throw new Error("Name the symbol of every file, or of none.");
    if (new Map(named).size < named.length) throw new Error("A symbol is named twice. Give each its own name.");
    return named.length ? Object.fromEntries(named) : given.length ? given.map(([, path]) => path) : undefined;
  }

  function read() {
    if (spec.value) return { config_path: spec.value };
    return { bars: sources("bars"), funding: sources("funding"), news: news.value || undefined, actions: actions.value || undefined };
  }

  addSymbol();
  arrange();
  const dates = edges.map(({ label, key, hint }) => field(label, settingInput(key, { type: "date" }), hint));
  const hint = "Data from the server's workspace.";
  return { spec, read, element: card({ title: "Market", hint }, h("div", { class: "stack" }, fieldGrid(field("Spec", spec), dates), fault, ownFiles)) };
}
