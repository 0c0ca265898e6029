// A walk forward: each window's pick in training and in its test, and the tests joined.

import { href } from "../view/address.js";
import { h } from "../view/dom.js";
import { figuresCard } from "../view/figures.js";
import { MISSING, asText, date, inUnit, pct, rate } from "../view/format.js";
import { card, pill } from "../view/parts.js";
import { table } from "../view/table.js";

export function walkForwardCards({ sweep, metrics, shown, out_of_sample: joined }) {
  const [ranked, ...others] = shown;
  const figure = (name, label, variantOf, minor) => ({ label, figure: true, minor, cell: (window) => inUnit(variantOf(window)?.metrics?.[name], metrics[name].unit) });
  const tested = ({ test }) => test;
  const columns = [
    { label: "Window", cell: (window) => window.number },
    { label: "Trained from", minor: true, cell: (window) => date(window.train_start) },
    { label: "Tested from", minor: true, cell: (window) => date(window.test_start) },
    { label: "Picked", wraps: true, cell: picked },
    figure(ranked, [metrics[ranked].label, h("br"), "in training"], (window) => window.test && window.variants[0]),
    { label: ["Deflated", h("br"), "Sharpe ratio"], figure: true, minor: true, cell: deflated },
    figure(ranked, [metrics[ranked].label, h("br"), "in the test"], tested),
    ...others.map((name) => figure(name, metrics[name].label, tested, true)),
    { label: "Buy and hold", figure: true, minor: true, cell: ({ test }) => pct(test?.metrics?.buy_and_hold_return_pct) },
  ];
  const hint = "Each window's best variant in training, and then on the data that followed. The figures on the right are the test's.";
  return [card({ title: "Training against test", hint, flush: true }, table(columns, sweep.windows)), joined.length > 0 && figuresCard("Out of sample", joined)];
}

function picked({ test, variants }) {
  if (!test) return variants.every(({ status }) => status === "error") ? "No pick: every variant failed" : "Not yet";
  const settings = h("a", { href: href(["runs", test.run_id]) }, Object.values(test.settings).map(asText).join(", "));
  return [settings, test.status !== "complete" && [" ", pill(test.status)]];
}

/** It is of the variant with the best Sharpe ratio, which need not be the pick. */
function deflated({ test, deflation, variants }) {
  return test && deflation?.run_id === variants[0].run_id ? rate(deflation.deflated_sharpe) : MISSING;
}
