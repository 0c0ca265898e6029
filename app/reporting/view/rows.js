// Sorting rows that the browser holds.

/** `sort` is a field, with "-" before it for descending. Rows that lack it come last either way. */
export function sorted(rows, sort) {
  const [field, sign] = sort.startsWith("-") ? [sort.slice(1), -1] : [sort, 1];
  const compare = (one, other) => (one == null) - (other == null) || sign * ((one > other) - (one < other));
  return rows.toSorted((one, other) => compare(one[field], other[field]));
}
