"""Fewer points than a run has ticks, with every peak and trough still among them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from backtape.engine.market.columns import BarTable, Floats
from backtape.engine.market.intervals import period_end
from backtape.events.times import WEEK_MS, duration_ms

_ROUND_LENGTHS_MS = [
    duration_ms(text)
    for text in ("5s", "15s", "30s", "1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "12h", "1d", "1w")
] + [WEEK_MS * 2**power for power in range(1, 16)]


def extreme_rows(columns: Sequence[Floats], buckets: int) -> NDArray[np.intp]:
    """The first row, the last, and those at which each column is lowest and highest within each bucket."""
    count = len(columns[0])
    if count <= 2 * buckets:
        return np.arange(count, dtype=np.intp)
    size = -(-count // buckets)
    starts = np.arange(0, count, size)
    rows = [np.array([0, count - 1])]
    for column in columns:
        # The padding repeats the last value, and a tie goes to the first, so no row beyond the end is chosen.
        grid = np.pad(column, (0, len(starts) * size - count), mode="edge").reshape(-1, size)
        rows += [starts + grid.argmin(axis=1), starts + grid.argmax(axis=1)]
    return np.unique(np.concatenate(rows))


def merged_bars(bars: BarTable, rows: slice, most: int, utc_offset_ms: int) -> tuple[BarTable, int]:
    """The rows as candles of the shortest round length that needs no more than `most`, and that length.

    A merged candle opens at its period's start and takes in the whole period, so it is the same in any window.
    """
    shown = bars[rows]
    bar_ms = int(np.median(shown.close_at - shown.open_at)) if len(shown) else 0
    if len(shown) <= most:
        return shown, bar_ms
    for length_ms in (length for length in _ROUND_LENGTHS_MS if length > bar_ms and not _splits(length, bar_ms)):
        first_at = period_end(int(shown.open_at[0]), length_ms, utc_offset_ms) - length_ms
        if np.count_nonzero(np.diff((shown.open_at - first_at) // length_ms)) < most:
            break
    last_at = period_end(int(shown.open_at[-1]), length_ms, utc_offset_ms)
    whole = bars[slice(*bars.open_at.searchsorted([first_at, last_at]))]
    periods = (whole.open_at - first_at) // length_ms
    firsts = np.flatnonzero(np.diff(periods, prepend=-1))
    lasts = np.append(firsts[1:], len(whole)) - 1
    candles = BarTable(
        open_at=first_at + periods[firsts] * length_ms,
        close_at=whole.close_at[lasts],
        open=whole.open[firsts],
        high=np.maximum.reduceat(whole.high, firsts),
        low=np.minimum.reduceat(whole.low, firsts),
        close=whole.close[lasts],
        volume=np.add.reduceat(whole.volume, firsts),
    )
    return candles, length_ms


def _splits(length_ms: int, bar_ms: int) -> bool:
    """Whether periods this long would hold visibly unequal numbers of bars."""
    return length_ms % bar_ms != 0 and length_ms < 4 * bar_ms
