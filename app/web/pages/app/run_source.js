// A run's view, read from the server.

import { queryText } from "../view/address.js";
import { get, route } from "./api.js";

export function runSource(id, signal) {
  const early = new Map();
  const keyOf = (part, query) => `${part}?${queryText(query)}`;
  const ask = (part, query) => get(route`/view/runs/${id}/${part}`, query, signal);

  function read(part, query = {}) {
    const key = keyOf(part, query);
    const answer = early.get(key) ?? ask(part, query);
    early.delete(key);
    return answer;
  }

  /** Asks now for what the charts will need, so that the server works while the browser loads Plotly. */
  function askEarly(symbol, span) {
    for (const [part, query] of [["prices", { symbol, ...span }], ["equity", { ...span }]]) {
      const answer = ask(part, query);
      answer.catch(() => {}); // the chart that takes it reports the failure
      early.set(keyOf(part, query), answer);
    }
  }

  return {
    askEarly,
    forgetEarly: () => early.clear(),
    overview: () => read("overview"),
    equity: (span) => read("equity", { ...span }),
    prices: (symbol, span) => read("prices", { symbol, ...span }),
    luck: () => get(route`/runs/${id}/luck`, {}, signal),
    rows: read,
    decisions: (request) => read("decisions", request),
    audit: (request) => read("audit", request),
  };
}
