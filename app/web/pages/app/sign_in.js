// The page for a browser that has no session yet.

import { h } from "../view/dom.js";
import { brand, callout, card } from "../view/parts.js";
import { post } from "./api.js";
import { submitting } from "./dialog.js";
import { field } from "./fields.js";

export function signInPage(onSignedIn, refusal) {
  const token = h("input", { type: "password", required: true, autofocus: true, autocomplete: "current-password" });
  const problem = h("div", {}, refusal && callout("bad", "Not signed in", h("p", {}, refusal.message)));
  const signIn = async () => onSignedIn((await post("/session", { token: token.value })).user);
  const form = h(
    "form",
    { class: "stack", onsubmit: submitting(problem, "Not signed in", signIn) },
    h("h1", {}, "Sign in"),
    field("Token", token, ["The one that ", h("code", {}, "backtape serve"), " printed, or that its owner gave you."]),
    problem,
    h("button", { type: "submit", class: "primary" }, "Sign in"),
  );
  document.title = "Sign in · Backtape";
  return h("main", { class: "sign-in stack" }, brand("#/"), card({}, form));
}
