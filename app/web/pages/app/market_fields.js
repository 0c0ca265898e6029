// The market part of the form for a new backtest.

import { h } from "../view/dom.js";
import { icon } from "../view/icons.js";
import { card, select } from "../view/parts.js";
import { field, fieldGrid, settingInput } from "./fields.js";

/** `spec` is the select of specs, and `read()` gives this part of the request. */
export function marketFields(workspace) {
  const files = (kind, first) => {
    // A file's kind is a guess from its name, so the others are offered too.
    const paths = workspace.data.toSorted((one, other) => (other.kind === kind) - (one.kind === kind)).map(({ path }) => [path, path]);
    return select({}, [...(first ? [["", first]] : []), ...paths]);
  };
  const specs = workspace.specs.filter((each) => !each.is_job).map(({ path }) => [path, path]);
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

  function arrange() {
    ownFiles.hidden = Boolean(spec.value);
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
  const dates = [["From", "market.start"], ["To", "market.end"]].map(([label, key]) => field(label, settingInput(key, { type: "date" })));
  const hint = "Data from the server's workspace. Without dates, all of it is used.";
  return { spec, read, element: card({ title: "Market", hint }, h("div", { class: "stack" }, fieldGrid(field("Spec", spec), dates), ownFiles)) };
}
