// Tables, whose sorting and paging are kept in the address.

import { go, hrefWith } from "./address.js";
import { classes, h, reveal } from "./dom.js";
import { count } from "./format.js";
import { icon } from "./icons.js";

export const PAGE_SIZE = 50;

/** The rows that an address asks for. `sort=-pnl_usd` is descending. */
export function pageRequest(query, size = PAGE_SIZE) {
  return { sort: query.sort || undefined, offset: (Math.max(Number.parseInt(query.page) || 1, 1) - 1) * size, limit: size };
}

/**
 * A column is `{label, cell(row), figure, sort, wraps, minor}`; a minor one is hidden on a phone.
 * With `link(row)`, a click anywhere in a row follows it.
 */
export function table(columns, rows, { sort, link } = {}) {
  const style = (column) => classes(column.figure && "figure", column.wraps && "wraps", column.minor && "minor");
  const head = (column) =>
    h("th", { scope: "col", class: style(column), "aria-sort": direction(column, sort) }, heading(column, sort));
  const line = (row) =>
    h(
      "tr",
      { class: link && "linked", onclick: link && ((event) => follow(event, link(row))) },
      columns.map((column) => h("td", { class: style(column) }, column.cell(row))),
    );
  return h(
    "div",
    { class: "scrolls" },
    h("table", {}, h("thead", {}, h("tr", {}, columns.map(head))), h("tbody", {}, rows.map(line))),
  );
}

export function pager({ total, offset }, size = PAGE_SIZE) {
  if (total <= size && !offset) return null;
  const page = Math.floor(offset / size) + 1;
  const lastPage = Math.max(Math.ceil(total / size), 1);
  const step = (name, label, to) => stepLink(name, label, to >= 1 && to <= lastPage && hrefWith({ page: to }));
  return h(
    "nav",
    { class: "pager", "aria-label": "Pages", onclick: ({ target }) => target.closest("a") && reveal(target.closest(".card")) },
    h("span", {}, `${count(Math.min(offset + 1, total))}–${count(Math.min(offset + size, total))} of ${count(total)}`),
    step("left", "Previous page", Math.min(page - 1, lastPage)),
    step("right", "Next page", page + 1),
  );
}

export function stepLink(iconName, label, target) {
  const attributes = { class: "button square", href: target, title: label, "aria-label": label };
  return h("a", { ...attributes, role: "link", "aria-disabled": !target && "true" }, icon(iconName));
}

function direction(column, sort) {
  return column.sort && { [column.sort]: "ascending", [`-${column.sort}`]: "descending" }[sort];
}

function heading(column, sort) {
  if (!column.sort) return column.label;
  const descending = direction(column, sort) ? sort === column.sort : column.figure;
  return h("a", { href: hrefWith({ sort: `${descending ? "-" : ""}${column.sort}`, page: null }) }, column.label);
}

function follow(event, target) {
  if (!event.target.closest("a, button, input, label") && getSelection().isCollapsed) go(target);
}
