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

export function classes(...names) {
  return names.filter(Boolean).join(" ");
}

/** Scrolls back to an element whose top has gone off the screen. */
export function reveal(element) {
  if (element.getBoundingClientRect().top < 0) element.scrollIntoView();
}
