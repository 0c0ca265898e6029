"""Periods at a fixed offset from UTC, and bars merged into them as format 1 does it."""

from math import fsum

from backtape.engine.market.periods import Period
from backtape.engine.market.series import Series
from backtape.events.config import ROUND_THE_CLOCK, MarketConfig
from backtape.events.errors import InputError
from backtape.events.ticks import Bar
from backtape.events.times import duration_text


def period_end(after: int, length_ms: int, utc_offset_ms: int) -> int:
    """The first boundary later than `after`. Days begin at the market's midnight, and weeks on Monday."""
    return Period(length_ms).end(after + utc_offset_ms) - utc_offset_ms


def merge(parts: list[Bar], open_at: int, close_at: int) -> Bar:
    high, low = max([bar.high for bar in parts]), min([bar.low for bar in parts])
    volume = fsum([bar.volume for bar in parts])
    return Bar(parts[0].symbol, open_at, close_at, parts[0].open, high, low, parts[-1].close, volume)


class CoarseSeries:
    """A symbol's bars merged into longer ones. A period shows only once no further bar can fall into it."""

    def __init__(self, fine: Series, length_ms: int, market: MarketConfig) -> None:
        self._fine = fine
        self._length_ms = length_ms
        self._utc_offset_ms = market.utc_offset_ms
        self._round_the_clock = market.calendar == ROUND_THE_CLOCK
        self._closed = Series()
        self._seen = 0
        self._parts: list[Bar] = []
        self._end = 0
        self._lacks_its_start = False

    def through(self, horizon: int) -> Series:
        for bar in self._fine.since(self._seen):
            self._add(bar)
        if horizon >= self._end:
            self._close()
        return self._closed

    def _add(self, bar: Bar) -> None:
        bar_ms = bar.close_at - bar.open_at
        if bar_ms > self._length_ms or (self._round_the_clock and self._length_ms % bar_ms):
            raise InputError(
                f"interval {duration_text(self._length_ms)!r} cannot be made from {bar.symbol}'s "
                f"{duration_text(bar_ms)} bars. Ask for a multiple of {duration_text(bar_ms)}."
            )
        if bar.close_at > self._end or not self._seen:
            self._close()
            self._end = period_end(bar.close_at - 1, self._length_ms, self._utc_offset_ms)
            # Data that begins in mid-period would give a bar with the wrong open, high and low.
            self._lacks_its_start = (
                self._round_the_clock and not self._seen and bar.open_at > self._end - self._length_ms
            )
        self._parts.append(bar)
        self._seen += 1

    def _close(self) -> None:
        parts, self._parts = self._parts, []
        if not parts or self._lacks_its_start:
            return
        first, last = parts[0], parts[-1]
        span = (self._end - self._length_ms, self._end) if self._round_the_clock else (first.open_at, last.close_at)
        self._closed.recent.append(merge(parts, *span))
        self._closed.pack()
