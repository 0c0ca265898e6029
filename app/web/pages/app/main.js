// Starts the app: signs in, then hands over to the shell.

import { fill, h } from "../view/dom.js";
import { failure } from "../view/states.js";
import { get, post, remove } from "./api.js";
import { openDraftsOf } from "./drafts.js";
import { shell } from "./shell.js";
import { signInPage } from "./sign_in.js";

let session = new AbortController();

function enter(user, refusal) {
  session.abort();
  session = new AbortController();
  if (!user) return fill(document.body, signInPage(enter, refusal)).querySelector("input").focus();
  addEventListener("signedout", () => enter(null), { signal: session.signal });
  openDraftsOf(user);
  shell(user, () => remove("/session").then(() => enter(null)), session.signal);
}

/** `backtape serve` prints a link with the token in its fragment. It must not stay in the address or the history. */
function takeToken() {
  if (!location.hash.startsWith("#token=")) return null;
  const token = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token");
  history.replaceState(null, "", "#/runs");
  return token;
}

async function start() {
  const token = takeToken();
  try {
    enter((await (token ? post("/session", { token }) : get("/session"))).user);
  } catch (error) {
    if (token) enter(null, error);
    else fill(document.body, h("main", {}, failure(error, start)));
  }
}

addEventListener("hashchange", () => location.hash.startsWith("#token=") && start());
start();
