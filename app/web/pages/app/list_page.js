// A paged list of things that the command line starts: sweeps, jobs and stress runs.

import { h } from "../view/dom.js";
import { card, pageHeader } from "../view/parts.js";
import { empty, region } from "../view/states.js";
import { pageRequest, pager, table } from "../view/table.js";
import { get } from "./api.js";
import { polledPage } from "./polling.js";

export function listPage({ title, about, path, columns, link, nothing, command, signal }) {
  const list = region(
    (query) => get(path, pageRequest(query), signal),
    (page) => (page.total ? [table(columns, page.items, { link }), pager(page)] : empty(nothing, ["Start one with ", h("code", {}, command)])),
  );
  const element = h("div", { class: "stack" }, pageHeader({ title, about: [about] }), card({ flush: true }, list.element));
  return polledPage(element, list, () => false, signal);
}
