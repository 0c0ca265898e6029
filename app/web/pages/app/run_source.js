// A run's view, read from the server.

import { get, route } from "./api.js";

export function runSource(id, signal) {
  const read = (part, query) => get(route`/view/runs/${id}/${part}`, query, signal);
  return {
    overview: () => read("overview"),
    equity: (span) => read("equity", { ...span }),
    prices: (symbol, span) => read("prices", { symbol, ...span }),
    rows: read,
    decisions: (request) => read("decisions", request),
    audit: (request) => read("audit", request),
  };
}
