// The bar at the top, and the page that the address names under it.

import { fill, h, refill } from "../view/dom.js";
import { icon } from "../view/icons.js";
import { brand, choices } from "../view/parts.js";
import { followAddress, lastHref } from "../view/places.js";
import { empty } from "../view/states.js";
import { themeButton } from "../view/theme.js";
import { comparePage } from "./compare_page.js";
import { actionButton } from "./dialog.js";
import { jobPage, jobsPage } from "./jobs_page.js";
import { newRunPage } from "./new_run_page.js";
import { runPage } from "./run_page.js";
import { runsPage } from "./runs_page.js";
import { stressListPage, stressPage } from "./stress_page.js";
import { sweepPage, sweepsPage } from "./sweeps_page.js";

// A page is a function of `{id, signal}` that returns `{element, show(address)}`. Its signal aborts when it is left.
const SECTIONS = new Map([
  ["runs", { label: "Runs", list: runsPage, one: runPage }],
  ["compare", { label: "Compare", list: comparePage }],
  ["sweeps", { label: "Sweeps", list: sweepsPage, one: sweepPage }],
  ["jobs", { label: "Jobs", list: jobsPage, one: jobPage }],
  ["stress", { label: "Stress", list: stressListPage, one: stressPage }],
  ["new", { label: "New backtest", list: newRunPage }],
]);

export function shell(user, signOut, signal) {
  const [links, main] = [h("div", { class: "sections" }), h("main")];
  let current;

  function navigate(address) {
    const [name = "runs", id] = address.path;
    if (current?.name !== name || current.id !== id) {
      current?.closer.abort();
      const closer = new AbortController();
      const section = SECTIONS.get(name);
      const open = (id ? section?.one : section?.list) ?? missingPage;
      document.title = `${id ?? section?.label ?? "Not found"} · Backtape`;
      current = { name, id, closer, page: open({ id, signal: AbortSignal.any([signal, closer.signal]) }) };
      refill(links, sectionLinks(name, id));
      fill(main, current.page.element);
      scrollTo(0, 0);
    }
    return current.page.show?.(address);
  }

  const bar = h(
    "div",
    {},
    brand("#/runs"),
    links,
    h("span", { class: "spacer" }),
    h("a", { class: "button primary", href: "#/new", "aria-label": "New backtest" }, icon("plus"), h("span", { class: "minor" }, "New backtest")),
    themeButton(),
    actionButton({ class: "quiet", title: `Signed in as ${user}` }, signOut, "Sign out"),
  );
  fill(document.body, h("header", { class: "bar" }, bar), main);
  followAddress(navigate, signal);
}

function sectionLinks(currentName, id) {
  const link = ([name, { label }]) => ({ label, href: name === currentName && !id ? `#/${name}` : lastHref([name]), current: name === currentName });
  return choices("tabs", "Sections", [...SECTIONS].filter(([name]) => name !== "new").map(link));
}

function missingPage() {
  return { element: empty("There is no such page", "Check the address.", h("a", { class: "button", href: "#/runs" }, "See the runs")) };
}
