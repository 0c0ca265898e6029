// Light or dark: the system's choice, until the reader makes one.

import { h } from "./dom.js";
import { icon } from "./icons.js";
import { recall, retain } from "./storage.js";

const systemIsDark = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;
const announce = () => dispatchEvent(new Event("themechange"));

root.dataset.theme = recall("localStorage", "theme") ?? "system";
systemIsDark.addEventListener("change", announce);

export function themeButton() {
  function toggle() {
    const isDark = root.dataset.theme === "system" ? systemIsDark.matches : root.dataset.theme === "dark";
    root.dataset.theme = isDark ? "light" : "dark";
    retain("localStorage", "theme", root.dataset.theme);
    announce();
  }
  const label = "Switch between light and dark";
  return h("button", { class: "quiet square", "aria-label": label, title: label, onclick: toggle }, icon("theme"));
}

/** A colour of tokens.css as it is now, for charts, which cannot read CSS variables. */
export function colour(token, opacity = 1) {
  const probe = root.appendChild(h("i", { style: { color: `var(--${token})` } }));
  const [red, green, blue] = getComputedStyle(probe).color.match(/[\d.]+/g);
  probe.remove();
  return `rgba(${red}, ${green}, ${blue}, ${opacity})`;
}
