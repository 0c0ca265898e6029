"""A symbol's bars, merged into periods of the market's clock."""

from backtape.engine.market.clock import LONGEST_DAY_MS, NEVER, SessionClock, WallClock
from backtape.engine.market.intervals import merge
from backtape.engine.market.periods import DAY, Period
from backtape.engine.market.series import Series
from backtape.events.errors import InputError
from backtape.events.ticks import Bar
from backtape.events.times import DAY_MS, duration_text

_SHORTEST_MONTH_MS = 20 * DAY_MS  # from its first session's open to its last one's close


class MergedSeries:
    """A period shows from the tick that ends it, which is also when an agent with that `every` is asked."""

    def __init__(self, fine: Series, period: Period, clock: WallClock | SessionClock) -> None:
        self._fine = fine
        self._period = period
        self._clock = clock
        self._closed = Series()
        self._seen = 0
        self._parts: list[Bar] = []
        self._end = 0  # as the clock reads
        self._steady_until = 0  # a bar that closes before this belongs to `_parts`
        self._closed_at: int | None = None

    def through(self, now: int) -> Series:
        for bar in self._fine.since(self._seen):
            if bar.close_at < self._steady_until:
                self._parts.append(bar)
            else:
                self._add(bar)
            self._seen += 1
        if self._parts and now >= self._steady_until and self._clock.reading(self._period, now) >= self._end:
            self._close()
        return self._closed

    def _add(self, bar: Bar) -> None:
        period, clock = self._period, self._clock
        self._check_length(bar)
        if (end := clock.end_for(period, bar)) is None:
            return
        if end != self._end:
            self._close()
        self._parts.append(bar)
        self._end = end
        if clock.reading(period, bar.close_at) >= end:
            self._close()
        elif bar.close_at < (close_at := clock.steady_until(DAY, bar.close_at - 1)) < NEVER:
            self._steady_until = min(clock.steady_until(period, bar.close_at), close_at)

    def _close(self) -> None:
        parts, self._parts, self._steady_until = self._parts, [], 0
        if not parts:
            return
        period, clock, open_at, close_at = self._period, self._clock, parts[0].open_at, parts[-1].close_at
        is_whole = True
        if isinstance(clock, WallClock):
            start = clock.time_of(period, period.start(self._end), parts[0].close_at)
            # Data that begins in mid-period would give a bar with the wrong open, high and low.
            is_whole = self._closed_at is not None or open_at - start < parts[0].close_at - open_at
            open_at = open_at if self._closed_at is None else max(min(start, open_at), self._closed_at)
            close_at = max(close_at, clock.time_of(period, self._end, close_at))
        self._closed_at = close_at
        if is_whole:
            self._closed.recent.append(merge(parts, open_at, close_at))
            self._closed.pack()

    def _check_length(self, bar: Bar) -> None:
        period, bar_ms = self._period, bar.close_at - bar.open_at
        length_ms = period.ms or DAY_MS
        if period.months and bar_ms > LONGEST_DAY_MS:
            fits = _SHORTEST_MONTH_MS <= bar_ms <= period.months * 31 * DAY_MS + LONGEST_DAY_MS - DAY_MS
        elif isinstance(self._clock, SessionClock):
            fits = bar_ms <= (length_ms if period.is_intraday else length_ms + LONGEST_DAY_MS - DAY_MS)
        else:
            change_ms = LONGEST_DAY_MS - DAY_MS if bar_ms > LONGEST_DAY_MS else self._clock.change_ms(bar.close_at)
            fits = any(ms > 0 and not length_ms % ms for ms in (bar_ms, bar_ms - change_ms, bar_ms + change_ms))
        if not fits:
            remedy = "Give daily bars" if period.months else f"Ask for a multiple of {duration_text(bar_ms)}"
            raise InputError(
                f"interval {str(period)!r} cannot be made from {bar.symbol}'s {duration_text(bar_ms)} bars. {remedy}."
            )
