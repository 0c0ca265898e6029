// Every view has a URL. It is all in the fragment, so that it works in a report opened from disk too.

/** `#/runs/a/trades?page=2` is `{path: ["runs", "a", "trades"], query: {page: "2"}}`. */
export function currentAddress() {
  const [, path, query] = location.hash.match(/^#?([^?]*)\??(.*)$/);
  return { path: path.split("/").filter(Boolean).map(decoded), query: Object.fromEntries(new URLSearchParams(query)) };
}

export function href(path, query = {}) {
  const search = queryText(query).replaceAll("%3A", ":").replaceAll("%2C", ",");
  return `#/${path.map(encodeURIComponent).join("/")}${search && `?${search}`}`;
}

export function queryText(query) {
  return String(new URLSearchParams(Object.entries(query).filter(([, value]) => value != null && value !== "")));
}

/** This view, with some of its query changed. */
export function hrefWith(changes) {
  const { path, query } = currentAddress();
  return href(path, { ...query, ...changes });
}

export function go(target) {
  location.hash = target;
}

/** Epoch milliseconds from a time in an address. One without a zone is UTC. */
export function momentOf(text) {
  const at = Date.parse(/T[\d:.]+$/.test(text) ? `${text}Z` : text);
  return Number.isNaN(at) ? null : at;
}

function decoded(part) {
  try {
    return decodeURIComponent(part);
  } catch {
    return part;
  }
}
