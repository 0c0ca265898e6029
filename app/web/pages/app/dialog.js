// Dialogs, and buttons that do something on the server.

import { fill, h } from "../view/dom.js";
import { callout } from "../view/parts.js";
import { post } from "./api.js";

/** Removes itself when it is closed, or when the address changes. */
export function openDialog(title, ...content) {
  const closed = new AbortController();
  const dialog = h("dialog", { "aria-label": title }, h("h2", {}, title), content);
  dialog.addEventListener("close", () => {
    closed.abort();
    dialog.remove();
  });
  addEventListener("hashchange", () => dialog.close(), { signal: closed.signal });
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

export function closeButton(label = "Close") {
  return h("button", { type: "button", onclick: (event) => event.target.closest("dialog").close() }, label);
}

export function dialogButtons(...buttons) {
  return h("div", { class: "row end" }, buttons);
}

/** Disabled while its work is under way. A refusal is shown in a dialog. */
export function actionButton(attributes, work, ...content) {
  async function onclick() {
    button.disabled = true;
    try {
      await work();
    } catch (error) {
      openDialog("That did not work", h("p", {}, error.message), dialogButtons(closeButton()));
    } finally {
      button.disabled = false;
    }
  }
  const button = h("button", { ...attributes, type: "button", onclick }, content);
  return button;
}

/** Handles a form's submission, with its buttons disabled meanwhile and any refusal shown in `problem`. */
export function submitting(problem, title, work) {
  return async (event) => {
    event.preventDefault();
    const buttons = [...event.target.querySelectorAll("button[type=submit]")];
    if (buttons.some((button) => button.disabled)) return;
    buttons.forEach((button) => (button.disabled = true));
    fill(problem);
    try {
      await work();
    } catch (error) {
      fill(problem, callout("bad", title, h("p", {}, error.message)));
    } finally {
      buttons.forEach((button) => (button.disabled = false));
    }
  };
}

/** Posts, and asks first if the server wants its cost confirmed. Null if the reader declines. */
export async function postConfirmed(path, body = {}) {
  try {
    return await post(path, body);
  } catch (error) {
    if (error.code !== "confirm_required") throw error;
    const agree = h("button", { class: "primary", onclick: () => dialog.close("yes") }, "Go ahead");
    const [reason] = error.message.split(" Nothing was started."); // the rest tells a program what to send
    const dialog = openDialog("Confirm the cost", h("p", {}, reason), dialogButtons(closeButton("Not now"), agree));
    await new Promise((resolve) => dialog.addEventListener("close", resolve));
    return dialog.returnValue === "yes" ? post(path, { ...body, confirm: true }) : null;
  }
}
