// Figures and times as text. Times are always UTC, whatever the reader's zone.

export const MISSING = "n/a";
export const MINUTE_MS = 60_000;
export const HOUR_MS = 60 * MINUTE_MS;
export const DAY_MS = 24 * HOUR_MS;

const formatter = (options) => new Intl.NumberFormat("en-US", options).format;
const whole = formatter({ maximumFractionDigits: 0 });
const twoPlaces = formatter({ minimumFractionDigits: 2, maximumFractionDigits: 2 });
const twoDigits = formatter({ maximumSignificantDigits: 2 });
const sixDigits = formatter({ minimumSignificantDigits: 6, maximumSignificantDigits: 6 });
const eightDigits = formatter({ maximumSignificantDigits: 8, maximumFractionDigits: 2, roundingPriority: "morePrecision" });
const longDate = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium", timeZone: "UTC" }).format;

/** A small figure keeps its digits, so that a cost of $0.0004 does not read as free. */
function digits(size) {
  if (size >= 1e15 || (size > 0 && size < 1e-6)) return size.toExponential(2);
  return size > 0 && size < 0.01 ? twoDigits(size) : twoPlaces(size);
}

/** Decimals arrive as strings. With `plus`, a gain shows its sign. */
function signed(shape) {
  return (value, plus = false) => {
    if (value == null) return MISSING;
    const number = Number(value);
    return (number < 0 ? "−" : plus === true && number > 0 ? "+" : "") + shape(Math.abs(number));
  };
}

export const usd = signed((size) => `$${digits(size)}`);
export const roundUsd = signed((size) => `$${size >= 1e5 && size < 1e15 ? whole(size) : digits(size)}`);
export const pct = signed((size) => `${digits(size)}%`);
export const ratio = signed(digits);
export const count = signed(whole);
export const amount = signed(eightDigits);
/** A fixed number of digits, so that a column of them lines up: 114,166.80 or 0.0000285400. */
export const price = signed((size) => (size >= 100 || size === 0 ? twoPlaces(size) : sixDigits(size)));
export const quantity = signed((size) => (Number.isInteger(size) ? whole(size) : size >= 1000 ? twoPlaces(size) : sixDigits(size)));
const days = signed((size) => `${digits(size)} days`);
const hours = signed((size) => `${digits(size)} h`);
const minutes = signed((size) => `${digits(size)} min`);

export function inUnit(value, unit) {
  if (typeof value === "string") return value;
  return { usd, pct, ratio, count, days, hours, minutes, fraction: rate }[unit](value);
}

export function rate(fraction) {
  return pct(fraction == null ? null : fraction * 100);
}

export function counted(number, noun) {
  return `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
}

/** The class that colours a gain or a loss. */
export function tone(value) {
  return value > 0 ? "gain" : value < 0 ? "loss" : null;
}

export function words(name) {
  return String(name).replaceAll("_", " ");
}

export function sentence(name) {
  return words(name).replace(/^./, (first) => first.toUpperCase());
}

export function iso(at) {
  return new Date(at).toISOString().replace(".000Z", "Z");
}

export function time(at) {
  return at == null ? MISSING : iso(at).replace("T", " ").replace(/(:00)?Z$/, "");
}

/** A wall-clock time, to the minute. */
export function clock(at) {
  return time(at).slice(0, 16);
}

export function date(at) {
  return longDate(new Date(at));
}

/** In its two largest units, such as "3d 4h". */
export function duration(lengthMs) {
  if (lengthMs < 1000) return lengthMs ? `${Math.round(lengthMs)}ms` : "0";
  const units = Object.entries({ d: DAY_MS, h: HOUR_MS, m: MINUTE_MS, s: 1000 });
  const first = units.findIndex(([, size]) => lengthMs >= size);
  const [[name, size], [nextName, nextSize] = []] = units.slice(first);
  const rest = Math.floor((lengthMs % size) / nextSize);
  return `${Math.floor(lengthMs / size)}${name}${rest ? ` ${rest}${nextName}` : ""}`;
}

export function timeLeft({ seconds_left: seconds }) {
  return seconds == null ? null : `about ${duration(Math.max(Math.round(seconds), 1) * 1000)} left`;
}

export function listed(names, most = 3) {
  return names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");
}

export function asText(value) {
  return typeof value === "string" ? value : JSON.stringify(value, null, 2);
}
