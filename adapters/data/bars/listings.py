"""One symbol's splits and dividends from all of its tables, each counted once."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from backtape.adapters.data.bars.evidence import Evidence, day_of
from backtape.adapters.data.reading import Reading, count
from backtape.adapters.data.series import Series
from backtape.events.errors import InputError
from backtape.events.times import DAY_MS

Amounts = dict[int, float]  # by the time at which each takes effect

_SAME_PAYMENT_MS = 5 * DAY_MS  # an ex-date and its record date, across a weekend


@dataclass(frozen=True, slots=True)
class _Listing:
    amount: float
    origin: int


def listed_amounts(beside_bars: Series, tables: Sequence[Series], kind: str, evidence: Evidence) -> Amounts:
    """The splits or the dividends that the bars can meet. One that two tables both give counts once."""
    found: dict[int, _Listing] = {}
    listed = [_of_table(table, kind, evidence) for table in tables]
    for listings in listed:
        _add(found, listings, kind, evidence)
    columns = _of_table(beside_bars, kind, evidence)
    if evidence.has_long_bars:
        columns = dict(_without_exact_dates(columns, found, kind, evidence))
    _add(found, columns, kind, evidence)
    return {at: found[at].amount for at in sorted(found)}


def _of_table(table: Series, kind: str, evidence: Evidence) -> dict[int, _Listing]:
    """Dividends of one day add up where another column tells them apart, as "regular" and "special" do."""
    reading, amounts = evidence.reading, table.values.get(kind, np.zeros(0))
    rows = np.flatnonzero(amounts)
    variants = table.values["variant"][rows] if kind == "dividend" and "variant" in table.values else 0 * rows
    days: dict[int, dict[int, _Listing]] = {}
    for at, variant, amount, origin in zip(
        *(column.tolist() for column in (table.at[rows], variants, amounts[rows], table.origins[rows])), strict=True
    ):
        if evidence.meets(at):
            listing = _Listing(amount, origin)
            _require_same(days.setdefault(at, {}).setdefault(variant, listing), listing, kind, at, reading)
    if several := [at for at, listings in days.items() if len(listings) > 1]:
        reading.warn(
            evidence.place,
            f"dividends that share a day and differ in another column were added up on {count(len(several), 'day')}, "
            f"first on {day_of(min(several))}. If they are one payment, remove a row.",
        )
    totals = {
        at: _Listing(math.fsum(one.amount for one in listings.values()), min(one.origin for one in listings.values()))
        for at, listings in sorted(days.items())
    }
    if kind == "dividend":
        _doubt_repeats(totals, evidence)
    return totals


def _is_same(one: _Listing, other: _Listing) -> bool:
    return math.isclose(one.amount, other.amount, rel_tol=1e-5)


def _require_same(known: _Listing, new: _Listing, kind: str, at: int, reading: Reading) -> None:
    if not _is_same(known, new):
        raise InputError(
            f"{reading.places(known.origin, new.origin)}: two {kind}s on {day_of(at)}, {known.amount:g} and "
            f"{new.amount:g}. Remove one, or combine them in one row."
        )


def _doubt_repeats(dividends: dict[int, _Listing], evidence: Evidence) -> None:
    """A fund that pays every few days is no doubt."""
    near = [(a, b) for a, b in pairwise(dividends) if b - a <= _SAME_PAYMENT_MS]
    twins = [(a, b) for a, b in near if _is_same(dividends[a], dividends[b]) and evidence.is_in_run(b)]
    if twins and 2 * len(near) <= len(dividends) and not evidence.reading.spec.trust_actions:
        first, second = twins[0]
        evidence.reading.warn(
            evidence.place,
            f"the same dividend is listed twice within days {count(len(twins), 'time')}, first on {day_of(first)} and "
            f"{day_of(second)}, and both are paid. If they are one payment, keep only its ex-date.",
        )


def _add(found: dict[int, _Listing], new: dict[int, _Listing], kind: str, evidence: Evidence) -> None:
    unmatched = {at: listing for at, listing in found.items() if at not in new}
    for at, listing in new.items():
        if at in found:
            _require_same(found[at], listing, kind, at, evidence.reading)
            continue
        found[at] = listing
        for other_at, other in unmatched.items() if kind == "dividend" and evidence.pays_dividends else ():
            if abs(at - other_at) <= _SAME_PAYMENT_MS and _is_same(listing, other):
                evidence.object_to(
                    max(at, other_at),
                    f"a dividend of {listing.amount:g} is listed on {day_of(min(at, other_at))} and again on "
                    f"{day_of(max(at, other_at))} ({evidence.reading.places(listing.origin, other.origin)})",
                    "Keep only its ex-date",
                )


def _without_exact_dates(
    columns: dict[int, _Listing], dated: dict[int, _Listing], kind: str, evidence: Evidence
) -> Iterator[tuple[int, _Listing]]:
    """A column beside weeks or months says only that the action fell in that bar. A table that dates it wins."""
    for at, listing in columns.items():
        row = evidence.row_of(at)
        within = [one for day, one in dated.items() if evidence.row_of(day) == row]
        if within:
            amounts = [one.amount for one in within]
            total = _Listing(math.fsum(amounts) if kind == "dividend" else math.prod(amounts), within[0].origin)
            _require_same(total, listing, kind, at, evidence.reading)
        elif kind == "split" and evidence.gaps_by(row, listing.amount):
            yield at, listing
        else:
            yield at + 1, listing
