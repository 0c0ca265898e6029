// What the browser keeps for us. Storage is refused in some frames and private windows, and then nothing is kept.

/** `kind` is "localStorage" or "sessionStorage". */
export function recall(kind, key) {
  try {
    return JSON.parse(window[kind].getItem(`backtape-${key}`));
  } catch {
    return null;
  }
}

export function retain(kind, key, value) {
  try {
    if (value == null) window[kind].removeItem(`backtape-${key}`);
    else window[kind].setItem(`backtape-${key}`, JSON.stringify(value));
  } catch {
    // It lasts for the page.
  }
}
