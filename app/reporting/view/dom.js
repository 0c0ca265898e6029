// Every string becomes a text node, so no name, headline or model reply is ever read as markup.

/** An element. `attributes` may hold listeners (`onclick`) and a `style` object; false and null are left out. */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value === false || value == null) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.entries(value).forEach((entry) => element.style.setProperty(...entry));
    else element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, ...children);
}

/** Replaces the children. Lists are flattened, and false and null are left out. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return element;
}

/** Like `fill`, and the reader keeps their focus and how far each table was scrolled. */
export function refill(element, ...children) {
  const [focus, lefts] = [focusIn(element), [...element.querySelectorAll(".scrolls")].map((each) => each.scrollLeft)];
  fill(element, ...children);
  element.querySelectorAll(".scrolls").forEach((each, index) => lefts[index] && (each.scrollLeft = lefts[index]));
  refocus(element, focus);
  return element;
}

/** The focused control, by what it is called, so that its like can be found in a view that was built again. */
export function focusIn(root) {
  const focused = document.activeElement;
  return focused !== root && root.contains(focused) ? { name: nameOf(focused), index: controlsNamed(root, nameOf(focused)).indexOf(focused) } : null;
}

export function refocus(root, focus) {
  if (focus) controlsNamed(root, focus.name)[focus.index]?.focus({ preventScroll: true });
}

function nameOf(control) {
  return `${control.tagName} ${control.ariaLabel ?? control.firstChild?.textContent.slice(0, 100)}`;
}

function controlsNamed(root, name) {
  return [...root.querySelectorAll("a, button, input, select, textarea, summary")].filter((each) => nameOf(each) === name);
}

export function classes(...names) {
  return names.filter(Boolean).join(" ");
}

/** Scrolls back to an element whose top has gone off the screen. */
export function reveal(element) {
  if (element.getBoundingClientRect().top < 0) element.scrollIntoView();
}
