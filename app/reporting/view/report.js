// Starts the HTML report.

import { fill, h } from "./dom.js";
import { brand, callout } from "./parts.js";
import { followAddress } from "./places.js";
import { runView } from "./run_view.js";
import { storedSource } from "./stored_source.js";
import { themeButton } from "./theme.js";

function unpacked(base64) {
  const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

const data = await unpacked(document.getElementById("data").textContent);
const view = runView({ source: storedSource(data), overview: data.overview, base: [], signal: new AbortController().signal });
const leftOut = h("p", {}, `It leaves out ${data.left_out.join("; ")}. The figures cover the whole run, and the web app shows all of it.`);

document.body.prepend(h("header", { class: "bar" }, h("div", {}, brand("#/"), h("span", { class: "spacer" }), themeButton())));
fill(document.querySelector("main"), data.left_out.length > 0 && callout("warn", "This report was cut to size", leftOut), view.element);
followAddress(view.show);
