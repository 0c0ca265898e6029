// Light or dark: the system's choice, until the reader makes one.

import { h } from "./dom.js";
import { icon } from "./icons.js";

const KEY = "backtape-theme";
const systemIsDark = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;
const announce = () => dispatchEvent(new Event("themechange"));

/** Storage is refused in some frames and private windows, and the choice then lasts for the page. */
function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

root.dataset.theme = withStorage((storage) => storage.getItem(KEY)) ?? "system";
systemIsDark.addEventListener("change", announce);

export function themeButton() {
  function toggle() {
    const isDark = root.dataset.theme === "system" ? systemIsDark.matches : root.dataset.theme === "dark";
    root.dataset.theme = isDark ? "light" : "dark";
    withStorage((storage) => storage.setItem(KEY, root.dataset.theme));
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
