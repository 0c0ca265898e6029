// The market part of the form for a new backtest.

import { fill, h } from "../view/dom.js";
import { icon } from "../view/icons.js";
import { callout, card, select } from "../view/parts.js";
import { field, fieldGrid } from "./fields.js";

const STORED = "stored"; // no spec's path, since those end in .toml
const KINDS = [["perp", "Perpetual"], ["spot", "Spot"], ["margin", "Shares on margin"]];
const BY_SYMBOL = [["bars", "Bars", "bars"], ["funding", "Funding", "funding"], ["mark", "Mark prices", "bars"]];

/** `spec` is the select of specs, and `read()` gives this part of the request. */
export function marketFields({ workspace, defaults, run }, { draft, settings }) {
  const files = (name, kind, first) => {
    // A file's kind is a guess from its name, so the others are offered too.
    const paths = workspace.data.toSorted((one, other) => (other.kind === kind) - (one.kind === kind)).map(({ path }) => [path, path]);
    return draft.keep(name, select({}, [...(first ? [["", first]] : []), ...paths]));
  };
  const specs = workspace.specs.filter((each) => !each.is_job).toSorted((one, other) => Boolean(one.error) - Boolean(other.error)).map(({ path }) => [path, path]);
  const sources = [run && [STORED, `The stored data of ${run.run_id}`], ...specs, workspace.data.length > 0 && ["", "No spec: choose data files"]];
  const spec = draft.keep("spec", select({ onchange: arrange }, sources.filter(Boolean)));
  const [news, actions] = ["news", "actions"].map((name) => files(name, name, "None"));
  const kind = draft.keep("kind", select({ "data-setting": "market.kind", onchange: arrange }, KINDS));
  const rows = [];
  const symbols = h("div", { class: "stack" });
  const namesOf = (index) => ["symbol", ...BY_SYMBOL.map(([name]) => name)].map((name) => `${name}.${index}`);

  function addSymbol() {
    const index = rows.length;
    const pickers = BY_SYMBOL.map(([name, , fileKind]) => [name, files(`${name}.${index}`, fileKind, (index > 0 || name !== "bars") && "None")]);
    const row = { symbol: draft.keep(`symbol.${index}`, h("input", { placeholder: "From the file" })), ...Object.fromEntries(pickers) };
    rows.push(row);
    symbols.append(fieldGrid(field("Symbol", row.symbol), BY_SYMBOL.map(([name, label]) => field(label, row[name]))));
  }

  function anotherSymbol() {
    addSymbol();
    arrange();
  }

  const ownFiles = h(
    "div",
    { class: "stack" },
    symbols,
    h("div", {}, h("button", { type: "button", onclick: anotherSymbol }, icon("plus"), "Add a symbol")),
    fieldGrid(
      field("Kind", kind),
      field("Calendar", settings.input("market.calendar", { "data-unset": "24/7, or XNYS" })),
      field("News", news),
      field("Splits and dividends", actions),
    ),
  );

  const edges = [["From", "market.start", "the first bar"], ["To", "market.end", "the last bar"]].map(([label, key, unset]) => {
    const hint = h("span");
    return { key, unset, hint, element: field(label, settings.input(key, { type: "date" }), hint) };
  });
  const benchmark = draft.keep("benchmark", h("input", { list: "benchmarks", autocomplete: "off" }));
  const barFiles = workspace.data.filter((each) => each.kind === "bars").map(({ path }) => h("option", { value: path }));
  const benchmarkField = field("Benchmark", benchmark, ["One of its symbols, or a file of bars.", h("datalist", { id: "benchmarks" }, barFiles)]);
  const [fault, specHint] = [h("div"), h("span")];

  function arrange() {
    ownFiles.hidden = Boolean(spec.value);
    rows.forEach((row) => [row.funding, row.mark].forEach((picker) => (picker.closest("label").hidden = kind.value !== "perp")));
    edges.forEach(({ key, unset, hint, element }) => {
      element.hidden = spec.value === STORED;
      fill(hint, `If empty: ${defaults[spec.value]?.[key] ?? unset}.`);
    });
    benchmarkField.hidden = spec.value === STORED;
    benchmark.placeholder = defaults[spec.value]?.["market.benchmark"] ?? "Buy and hold";
    fill(specHint, run && (spec.value === STORED ? "For other dates, choose a spec or files." : "Only its market is taken."));
    const error = workspace.specs.find(({ path }) => path === spec.value)?.error;
    fill(fault, error && callout("warn", "This spec cannot be run", h("p", {}, error)));
  }

  function sourcesOf(name) {
    const given = rows.filter((row) => row[name].value && !row[name].closest("[hidden]")).map((row) => [row.symbol.value.trim(), row[name].value]);
    const named = given.filter(([symbol]) => symbol);
    if (named.length && named.length < given.length) throw new Error("Name the symbol of every file, or of none.");
    if (new Map(named).size < named.length) throw new Error("A symbol is named twice. Give each its own name.");
    return named.length ? Object.fromEntries(named) : given.length ? given.map(([, path]) => path) : undefined;
  }

  function read() {
    if (spec.value === STORED) return {};
    const picked = () => ({ ...Object.fromEntries(BY_SYMBOL.map(([name]) => [name, sourcesOf(name)])), news: news.value || undefined, actions: actions.value || undefined });
    return { ...(spec.value ? { config_path: spec.value } : picked()), benchmark: benchmark.value.trim() || undefined };
  }

  do addSymbol();
  while (namesOf(rows.length).some(draft.has));
  arrange();
  const content = h("div", { class: "stack" }, fieldGrid(field("Spec", spec, specHint), edges.map(({ element }) => element), benchmarkField), fault, ownFiles);
  return { spec, read, element: card({ title: "Market", hint: "Data from the server's workspace." }, content) };
}
