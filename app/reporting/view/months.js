// Monthly returns: a row for each year, over buy-and-hold's.

import { h } from "./dom.js";
import { pct } from "./format.js";
import { card, change, heat } from "./parts.js";

const NAMES = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const yearOf = ({ month }) => month.slice(0, 4);
const indexOf = ({ month }) => Number(month.slice(5)) - 1;

export function monthsCard(months) {
  const years = [...new Set(months.map(yearOf))];
  const shown = [...NAMES.keys()].filter((index) => years.length > 1 || months.some((each) => indexOf(each) === index));
  const largest = Math.max(...months.map((each) => Math.abs(each.return_pct ?? 0)));

  function row(year, label, field, isOwn) {
    const within = months.filter((each) => yearOf(each) === year);
    const total = (within.reduce((growth, each) => growth * (1 + (each[field] ?? 0) / 100), 1) - 1) * 100;
    const cell = (index) => {
      const month = within.find((each) => indexOf(each) === index);
      return h("td", { style: month && isOwn && heat(month[field] / largest) }, month && pct(month[field], true));
    };
    return h(
      "tr",
      { class: !isOwn && "hint" },
      h("th", { scope: "row" }, label),
      shown.map(cell),
      h("td", {}, isOwn ? h("strong", {}, change(pct, total)) : pct(total, true)),
    );
  }

  const head = ["", ...shown.map((index) => NAMES[index]), "Total"].map((name) => h("th", { scope: "col" }, name));
  const rows = years.map((year) => [row(year, year, "return_pct", true), row(year, "Buy and hold", "buy_and_hold_pct")]);
  return card(
    { title: "Monthly returns", hint: "The first and last months cover only the days in the run." },
    h("div", { class: "scrolls" }, h("table", { class: "heat months" }, h("thead", {}, h("tr", {}, head)), h("tbody", {}, rows))),
  );
}
