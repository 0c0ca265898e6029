"""The check for look-ahead: a row must not change when the bars after it are taken away.

A cut is a count of rows. One costs about its share of the whole computation, so most are early.
"""

from collections.abc import Iterator, Mapping
from itertools import chain, zip_longest
from math import isnan
from random import Random

import numpy as np
from numpy.typing import NDArray

from backtape.engine.features.history import Bars
from backtape.engine.features.table import Block, Column, FeatureError, Key, Method
from backtape.engine.market.columns import Times
from backtape.events.errors import InputError
from backtape.events.times import to_iso

_CAUSES = (
    "The usual causes are a negative shift, a centred window, a backward fill or an interpolation, a mean, minimum, "
    "rank or scaler over the whole frame, a coarser bar joined by its open time, and unseeded randomness. "
    "Compute each row from that row and earlier ones."
)
_LONG_HISTORY = 20_000  # rows
_CUTS, _CUTS_OF_A_LONG_HISTORY, _FEWEST_CUTS = 64, 16, 2  # the first two are shared among a run's symbols
_SPARE_ROWS = 40_000  # so few cost little, whatever their share of the history
_ROW_SHARE = 1.5
_GROWTH = 4
_FIRST_CHANGES = 3  # of each sparse column; these are tried whatever they cost
_PASSES = 3
_SAMPLED_ROWS = 1_000
_TOLERANCE, _SINGLE_PRECISION_TOLERANCE = 1e-9, 1e-5


class LookAheadError(InputError):
    """A feature's value depends on bars that come after it."""

    def __init__(self, message: str, column: str) -> None:
        super().__init__(message)
        self.column = column


def check(method: Method, bars: Mapping[str, Bars], whole: Block, calls: int) -> None:
    """`whole` is what the method gave for `bars`, in one of that many `calls`."""
    too_short, tried = 0, set[int]()
    for _ in range(_PASSES):
        failure, cuts = None, sorted(_cuts(whole, too_short, calls, Random(",".join(bars))) - tried)
        tried.update(cuts)
        for rows in cuts:
            at = int(whole.at[rows - 1])
            try:
                cut = method({symbol: each.until(at) for symbol, each in bars.items()}, quietly=True)
            except FeatureError as error:
                # Sound code may need a least number of rows, so the next pass cuts later.
                too_short, failure = rows, error
                continue
            compare(method, whole, cut)
        if failure is None:
            return
        if too_short == len(whole.at) - 1:
            raise FeatureError(
                f"{failure} That was without the last bar, so the method cannot be checked for look-ahead. "
                "Make it work on a history of any length."
            )


def compare(method: Method, whole: Block, cut: Block) -> None:
    differing = {
        key: row
        for key, column in whole.columns.items()
        if key in cut.columns and (row := _first_difference(column, cut.columns[key])) is not None
    }
    if not differing:
        return
    key = name, symbol = min(differing, key=differing.__getitem__)
    row = differing[key]
    others = [other for other in dict.fromkeys(other for other, _ in differing) if other != name]
    raise LookAheadError(
        f"{method.title} looks ahead. Its column {name!r}{f' for {symbol}' if symbol else ''} at "
        f"{to_iso(int(cut.at[row]))} is {_shown(whole, key, row)} with the whole history, but {_shown(cut, key, row)} "
        f"with the bars up to {to_iso(int(cut.at[-1]))}. "
        + (f"Also changed: {', '.join(map(repr, others[:5]))}. " if others else "")
        + _CAUSES,
        name,
    )


def _shown(block: Block, key: Key, row: int) -> str:
    value = block.columns[key].item(row)
    return "NaN" if isnan(value) else repr(value)


def _first_difference(whole: Column, cut: Column) -> int | None:
    rows = np.flatnonzero(_differ(whole[: len(cut)], cut))
    if len(rows) and "f" in (whole.dtype.kind, cut.dtype.kind):
        tolerance = _SINGLE_PRECISION_TOLERANCE if np.float32 in (whole.dtype, cut.dtype) else _TOLERANCE
        # A difference of two large numbers carries their rounding, so a value near 0 is judged by the column's size.
        sample = whole[:: len(whole) // _SAMPLED_ROWS + 1].astype(float)
        sizes = np.abs(sample[np.isfinite(sample)])
        typical = float(np.median(sizes)) if len(sizes) else 0.0
        rows = rows[~np.isclose(whole[rows].astype(float), cut[rows].astype(float), tolerance, tolerance * typical)]
    return int(rows[0]) if len(rows) else None


def _differ(one: Column, other: Column) -> NDArray[np.bool_]:
    unequal: NDArray[np.bool_] = one != other
    return unequal & ((one == one) | (other == other)) if one.dtype.kind == "f" else unequal


def _cuts(whole: Block, too_short: int, calls: int, random: Random) -> set[int]:
    length = len(whole.at)
    count = max((_CUTS if length * calls <= _LONG_HISTORY else _CUTS_OF_A_LONG_HISTORY) // calls, _FEWEST_CUTS)
    changes = [rows[rows > too_short] for rows in _sparse_changes(whole)]
    chosen = {int(rows) for each in changes for rows in each[:_FIRST_CHANGES]} | ({length - 1} if too_short else set())
    spread = list(_geometric(whole.at, too_short, random))
    if len(spread) > count:
        spread[1:] = random.sample(spread[1:], len(spread) - 1)
    around = zip_longest(*(_around(each, count, random) for each in changes if len(each)), fillvalue=0)
    anywhere = random.sample(range(length), min(count, length))
    room = max(length * _ROW_SHARE, _SPARE_ROWS / calls)
    for rows in chain(spread, chain.from_iterable(around), anywhere):
        if count and too_short < rows < length and rows <= room and rows not in chosen:
            chosen.add(rows)
            count, room = count - 1, room - rows
    return {rows for rows in chosen if too_short < rows < length}


def _geometric(at: Times, too_short: int, random: Random) -> Iterator[int]:
    """The latest first."""
    span = (len(at) - too_short) * random.uniform(0.55, 0.7)
    while span > 2:
        yield _off_boundaries(at, too_short + int(span))
        span /= _GROWTH
    yield too_short + 1


def _off_boundaries(at: Times, rows: int) -> int:
    """A cut at the end of an hour or a day would hide a coarser bar that is read before it ends."""
    for nearby in range(rows, max(rows - 6, 1), -1):
        close_at = int(at[nearby - 1])
        step = close_at - int(at[nearby - 2])
        if all(close_at % (step * factor) for factor in (2, 3, 5)):
            return nearby
    return rows


def _sparse_changes(whole: Block) -> list[NDArray[np.intp]]:
    """For each name, the cuts that end where the column changes: a rare signal shows its leak only there."""
    changed: dict[str, NDArray[np.bool_]] = {}
    for (name, _), column in whole.columns.items():
        differs = _differ(column[1:], column[:-1])
        if np.count_nonzero(differs) <= len(column) * 0.6:
            changed[name] = changed[name] | differs if name in changed else differs
    return [np.flatnonzero(differs) + 2 for differs in changed.values()]


def _around(changes: NDArray[np.intp], count: int, random: Random) -> Iterator[int]:
    """Early changes, which are cheap, in turn with ones from anywhere, and with the rows that a backward fill gives."""
    for turn, early in enumerate(changes[:count].tolist()):
        yield early
        yield int(changes[random.randrange(len(changes))])
        if turn % 3 == 0:
            yield early - 1
