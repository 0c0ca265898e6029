"""Which column holds what in a table without a header, from how its values behave."""

import re
from itertools import permutations

import numpy as np

from backtape.adapters.data.cells.numbers import looks_like_number, read_numbers
from backtape.adapters.data.cells.samples import (
    SAMPLE_ROWS,
    TICKER,
    first_texts,
    mostly_matches,
    mostly_times,
    sample_of,
    shows_clock,
)
from backtape.adapters.data.cells.stamps import read_stamps
from backtape.adapters.data.columns.volumes import base_volume
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.table import Layout, Table, as_text, blank_cells
from backtape.engine.market.columns import Floats
from backtape.events.errors import InputError
from backtape.events.times import DAY_MS

_USUAL = (0, 1, 2, 3)
_RATE = re.compile(r"[-+]?(0([.,]\d+)?|\d([.,]\d+)?[eE]-\d+) ?%?")
_FLAG = re.compile(r"(?i)true|false")
_ID = re.compile(r"\d{1,12}")
_CLOCK = re.compile(r"\d\d?:\d\d.*")
_PACKED_CLOCK = re.compile(r"([01]\d|2[0-3])[0-5]\d(00)?")


def layout_by_values(table: Table, reading: Reading) -> Layout:
    sample = sample_of(table)
    filled = [index for index, column in enumerate(sample.columns[:32]) if not blank_cells(column).all()]
    if trades := _numbered_trades(table):
        return trades
    time = next((index for index in filled if mostly_times(table, index)), None)
    if time is None:
        return {}
    layout, rest = {"time": time}, [index for index in filled if index > time]
    if rest and not shows_clock(table, time) and _holds_clock(table, time, rest[0]):
        layout["clock"] = rest.pop(0)
    if tickers := [i for i in filled if i not in layout.values() and mostly_matches(table, i, TICKER)]:
        layout["symbol"] = tickers[0]
    if (close_time := _close_time_column(sample, time, rest, reading)) is not None:
        layout["close_time"] = close_time
    elif len(rest) > 5 and _flags_unfinished(table, rest[-1]):
        layout["finished"] = rest[-1]
    rest = [i for i in rest if i not in layout.values() and any(map(looks_like_number, first_texts(table, i)))]
    if len(rest) == 1 and mostly_matches(table, rest[0], _RATE):
        layout["rate"] = rest[0]
    elif len(rest) == 1 and "symbol" in table.facts:
        layout["close"] = rest[0]
    elif len(rest) == 2 and shows_clock(table, time) and not mostly_matches(table, rest[0], _RATE):
        layout |= {"close": rest[0], "volume": rest[1]}  # trades
    elif len(rest) >= 4:
        # More rows than the sample, because only a later date may show which part is the day.
        at = read_stamps(sample_of(table, 50_000), time, layout.get("clock"), Reading(reading.spec)).ms
        order = np.argsort(at[:SAMPLE_ROWS], kind="stable")
        numbers = [column[order] for column in read_numbers(sample, rest, reading.spec.decimal)]
        layout |= {meaning: rest[index] for meaning, index in _bar_columns(table.name, numbers).items()}
    if "close_time" not in layout and layout.keys() & {"close", "rate"}:
        found = ", ".join(f"{index + 1} {meaning}" for meaning, index in sorted(layout.items(), key=lambda p: p[1]))
        reading.warn(table.name, f"no header, so the columns were read as {found}. If not, set market.columns.")
    return layout


def _numbered_trades(table: Table) -> Layout:
    """Binance's dumps: an id, the price, the size, a little more, the time, and whether the buyer was the maker."""
    for side in range(5, min(7, len(table.columns))):
        if mostly_matches(table, side, _FLAG) and mostly_times(table, side - 1) and mostly_matches(table, 0, _ID):
            return {"close": 1, "volume": 2, "time": side - 1, "direction": side}
    return {}


def _holds_clock(table: Table, time: int, column: int) -> bool:
    """0930 could be a price, but not beside a date that repeats."""
    dates = first_texts(table, time)
    packed = len(set(dates)) < len(dates) and all(map(_PACKED_CLOCK.fullmatch, first_texts(table, column)))
    return packed or mostly_matches(table, column, _CLOCK)


def _flags_unfinished(table: Table, column: int) -> bool:
    """Some venues end each row with 1 or true, and the bar that is still open with 0 or false."""
    if not set(map(str.lower, first_texts(table, column))) <= {"0", "1", "true", "false"}:
        return False
    flags = [text.lower() in ("1", "true") for text in as_text(table.columns[column]).to_pylist()]
    return flags.count(False) == 1 and not (flags[0] and flags[-1])


def _close_time_column(sample: Table, time: int, candidates: list[int], reading: Reading) -> int | None:
    for index in candidates:
        if mostly_times(sample, index):
            starts, ends = (read_stamps(sample, column, None, Reading(reading.spec)).ms for column in (time, index))
            lengths = ends - starts
            if ((lengths > 0) & (lengths <= 31 * DAY_MS) & ((lengths + 1) % 1_000 <= 1)).mean() > 0.9:
                return index
    return None


def _bar_columns(name: str, numbers: list[Floats]) -> Layout:
    """The high bounds the others from above and the low from below."""
    starts = range(min(3, len(numbers) - 3))
    orders = [tuple(start + index for index in order) for start in starts for order in permutations(_USUAL)]
    fits = {order: _share_of_sound_bars(*(numbers[i] for i in order)) for order in orders if order[0] < order[3]}
    best = max(fits, key=fits.__getitem__)
    order = best if fits[best] > 0.9 and fits[best] > fits[_USUAL] + 0.1 else _USUAL
    first, high, low, last = order
    if _close_comes_first(name, numbers, order):
        first, last = last, first
    layout = {"open": first, "high": high, "low": low, "close": last}
    rest = list(range(max(order) + 1, len(numbers)))
    if len(rest) > 1 and _tracks(numbers[rest[0]], numbers[last], numbers[low], numbers[high]):
        rest.pop(0)
    if rest:
        base = base_volume({index: numbers[index] for index in rest[:3]}, numbers[low], numbers[high])
        layout["volume"] = rest[0] if base is None else base
    return layout


def _close_comes_first(name: str, numbers: list[Floats], order: tuple[int, ...]) -> bool:
    """Each open lies near the close before it. The usual order is given up only on much evidence."""
    one, other = numbers[order[0]], numbers[order[3]]
    forward, backward = np.nansum(np.abs(one[1:] - other[:-1])), np.nansum(np.abs(other[1:] - one[:-1]))
    if order == _USUAL:
        return bool(len(one) >= 30 and 2 * backward < forward)
    if 2 * min(forward, backward) >= max(forward, backward) and not np.array_equal(one, other):
        raise InputError(
            f"{name}: no header, the prices are not in the order open, high, low, close, and the rows do not show "
            "which is the open and which the close. Number them all from 1, like market.columns = { time = 1 }."
        )
    return bool(backward < forward)


def _tracks(values: Floats, close: Floats, low: Floats, high: Floats) -> bool:
    """Whether a column is an average price or an adjusted close, either of which may come before the volume."""
    if ((values >= low) & (values <= high))[values != 0].all() and np.ptp(values) > 0:
        return True
    ratio = values / np.where(close > 0, close, np.nan)
    steady = (np.abs(np.diff(ratio)) < 0.001 * ratio[1:]).mean() > 0.9 if len(ratio) >= 3 else False
    return bool(steady and np.nanmax(ratio) <= 1.001 and np.ptp(values) > 0)


def _share_of_sound_bars(first: Floats, high: Floats, low: Floats, last: Floats) -> float:
    sound = (low <= np.minimum(first, last)) & (np.maximum(first, last) <= high) & (high < 3 * low)
    return float(sound.mean())


def hold_bars(numbers: list[Floats]) -> bool:
    """Whether four neighbours among these columns behave as the prices of a bar do, whatever they are called."""
    orders = [order for order in permutations(_USUAL) if order[0] < order[3]]
    for start in range(min(4, len(numbers) - 3)):
        for first, high, low, last in ([numbers[start + index] for index in order] for order in orders):
            # Four stocks can keep their ranks as well, but the two in the middle do not keep changing places.
            mixes = len(first) < 8 or min((first >= last).mean(), (first <= last).mean()) > 0.1
            if mixes and _share_of_sound_bars(first, high, low, last) > 0.9 and np.nanmedian(high / low) < 1.25:
                return True
    return False
