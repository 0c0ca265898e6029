// What a typed text means, given the type of the setting.

const BOOLEANS = new Map(Object.entries({ true: true, yes: true, 1: true, false: false, no: false, 0: false }));
const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;
const QUOTED = /^(["'])(.*)\1$/s;

export const TYPE_WORDS = { boolean: "true or false", integer: "a whole number", number: "a number", text: "text", list: "a list", table: "a table" };
const EXAMPLES = { integer: ", such as 1500", number: ", such as 1500 or 1.5", list: ', such as [1, 2] or ["a", "b"]', table: ', such as {"a": 1}' };

// Each gives undefined for a text that is not of its type.
const READERS = {
  boolean: (text) => BOOLEANS.get(text.toLowerCase()),
  number: (text) => (NUMBER.test(text) && Number.isFinite(Number(text)) ? Number(text) : undefined),
  integer: (text) => (Number.isSafeInteger(READERS.number(text)) ? Number(text) : undefined),
  list: (text) => json(text, "list"),
  table: (text) => json(text, "table"),
};

/** With no `type`, by how the text looks. The error names the field by its `label`. */
export function valueOf(typed, type, label) {
  if (type === "text") return typed;
  const text = typed.trim();
  if (/^(none|null)$/i.test(text)) return null;
  const value = type ? READERS[type](text) : guessed(text);
  if (value === undefined) throw new Error(`${label} must be ${TYPE_WORDS[type]}${EXAMPLES[type] ?? ""}, not “${text}”.`);
  return value;
}

export function typeOf(value) {
  if (value == null) return null;
  return Array.isArray(value) ? "list" : { string: "text", object: "table" }[typeof value] ?? typeof value;
}

export function textOf(value) {
  return typeof value === "string" ? value : JSON.stringify(value);
}

export function unquoted(text) {
  return text.trim().match(QUOTED)?.[2] ?? text.trim();
}

/** A leading zero marks a code, such as a ticker, and not a number. */
function guessed(text) {
  if (/^(true|false)$/i.test(text)) return READERS.boolean(text);
  return (/^0\d/.test(text) ? undefined : READERS.number(text)) ?? READERS.list(text) ?? READERS.table(text) ?? unquoted(text);
}

function json(text, type) {
  try {
    const value = JSON.parse(text);
    return typeOf(value) === type ? value : undefined;
  } catch {
    return undefined;
  }
}
