// The server's JSON routes.

import { queryText } from "../view/address.js";

export class Refusal extends Error {
  constructor(status, { code, detail, field }) {
    super(detail.replace(/^(settings|config_path|from_run|\w+_id): /, "")); // names that only a program uses
    Object.assign(this, { status, code, field });
  }
}

/** A path with each part of it escaped: route`/runs/${id}`. */
export function route(fixed, ...parts) {
  return String.raw(fixed, ...parts.map(encodeURIComponent));
}

export function get(path, query = {}, signal = undefined) {
  const search = queryText(query);
  return send(search ? `${path}${path.includes("?") ? "&" : "?"}${search}` : path, { signal });
}

export function post(path, body = {}) {
  return send(path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
}

export function remove(path) {
  return send(path, { method: "DELETE" });
}

async function send(path, options) {
  const response = await fetch(path, options).catch((error) => {
    throw error.name === "AbortError" ? error : new Error("The server cannot be reached. Check that `backtape serve` is running.");
  });
  if (response.ok) return response.json();
  if (response.status === 401 && path !== "/session") dispatchEvent(new Event("signedout"));
  const problem = await response.json().catch(() => ({}));
  throw new Refusal(response.status, { ...problem, detail: problem.detail ?? `The server answered ${response.status}.` });
}
