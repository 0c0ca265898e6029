"""What a symbol's prices say for or against its splits and dividends."""

import math

import numpy as np

from backtape.adapters.data.bars.instruments import Instrument
from backtape.adapters.data.reading import Reading
from backtape.events.errors import InputError
from backtape.events.ticks import Bar
from backtape.events.times import DAY_MS, to_iso, to_ms

CLEAR_SPLIT = math.log(1.2)  # a smaller one can hide in an ordinary night's move
NEAR_MS = 45 * DAY_MS  # announcement, record and payment dates lie this close to the ex-date


def day_of(at: int) -> str:
    """The date of a session's open or of a midnight. East of Greenwich both may fall late on the day before."""
    return to_iso(at + DAY_MS // 6)[:10]


class Evidence:
    """`last_bar` is where a run that these bars extend has got to."""

    def __init__(self, own: Instrument, last_bar: Bar | None, reading: Reading, inside_bars: bool) -> None:
        self.bars, self.place, self.facts, self.reading = own.bars, own.place, own.series.facts, reading
        self.has_long_bars = inside_bars and own.length.ms > DAY_MS
        self.pays_dividends = reading.spec.adjusted != "all"
        self._earlier = last_bar if last_bar is not None and last_bar.close_at <= self.bars.open_at[0] else None
        self._played_to = None if last_bar is None else last_bar.close_at

    def row_of(self, at: int) -> int:
        """The bar that an action takes effect in, or just before."""
        return int(np.searchsorted(self.bars.close_at, at, side="right"))

    def meets(self, at: int) -> bool:
        since = self.bars.open_at[0] if self._earlier is None else self._earlier.close_at
        return bool(since <= at < self.bars.close_at[-1])

    def is_inside_a_bar(self, at: int) -> bool:
        return self.has_long_bars and bool(at > self.bars.open_at[self.row_of(at)])

    def close_before(self, row: int) -> float | None:
        if row:
            return float(self.bars.close[row - 1])
        return None if self._earlier is None else self._earlier.close

    def is_in_run(self, at: int) -> bool:
        """Generous by a day at each end. What lies outside a run's dates cannot make it wrong."""
        spec, row = self.reading.spec, self.row_of(at)
        if self.close_before(row) is None or (self._played_to is not None and at < self._played_to):
            return False
        if spec.end is not None and at > to_ms(spec.end, "market.end") + 2 * DAY_MS:
            return False
        if spec.start is None or self._played_to is not None:
            return True
        return row >= self.row_of(to_ms(spec.start, "market.start") - DAY_MS) - spec.warmup

    def object_to(self, at: int, doubt: str, remedy: str, also_at: int | None = None) -> None:
        """Refuse an action that the run would meet, unless the spec says to trust it."""
        if not (self.is_in_run(at) or (also_at is not None and self.is_in_run(also_at))):
            return
        if not self.reading.spec.trust_actions:
            raise InputError(f"{self.place}: {doubt}. {remedy}, or set market.trust_actions = true if it is right.")
        self.reading.warn(self.place, f"{doubt}. It is taken as listed, because of market.trust_actions.")

    def fall_at(self, at: int) -> float | None:
        """The logarithm of the price before an action over the price after it."""
        row = self.row_of(at)
        before = self.close_before(row)
        if self.is_inside_a_bar(at):
            return math.log((before or self.bars.open[row]) / self.bars.close[row])
        return None if before is None else math.log(before / self.bars.open[row])

    def gaps_by(self, row: int, ratio: float) -> bool:
        """Whether this bar opens on new shares, and the one before closed on old ones."""
        before = self.close_before(row)
        if before is None or abs(math.log(ratio)) < CLEAR_SPLIT:
            return False
        fall = math.log(before / self.bars.open[row])
        return abs(fall - math.log(ratio)) < abs(fall)

    def gap_near(self, at: int, ratio: float, taken: list[int]) -> int | None:
        """The open of the nearest bar that gaps by about this ratio, apart from those of the actions in `taken`."""
        start, stop = max(1, self.row_of(at - NEAR_MS)), min(self.row_of(at + NEAR_MS) + 1, len(self.bars))
        falls = np.log(self.bars.close[start - 1 : stop - 1] / self.bars.open[start:stop])
        rows = start + np.flatnonzero(np.abs(falls - math.log(ratio)) < min(0.15, abs(math.log(ratio)) / 4))
        opens = self.bars.open_at[rows[~np.isin(rows, [self.row_of(other) for other in taken])]]
        return int(opens[np.abs(opens - at).argmin()]) if len(opens) else None
