"""When live bars open and close, round the clock or on an exchange's calendar."""

import numpy as np

from backtape.adapters.data.sessions import Sessions, sessions_around
from backtape.adapters.market_days import days_at
from backtape.events.config import ROUND_THE_CLOCK
from backtape.events.ticks import MarketDay
from backtape.events.times import DAY_MS, HOUR_MS

_MIDNIGHT_BEFORE_OPEN_MS = 15 * HOUR_MS  # a daily bar may be stamped with its date, in UTC or the exchange's zone


class BarTimes:
    def __init__(self, calendar: str, interval_ms: int, timezone: str | None = None) -> None:
        self._timezone = timezone
        self._day: MarketDay | None = None
        self._calendar = calendar
        self.interval_ms = interval_ms

    def span(self, stamp: int) -> tuple[int, int] | None:
        """The open and close of the bar with this opening stamp. None while the exchange is shut."""
        sessions = self._sessions(stamp)
        if sessions is None:
            return stamp, stamp + self.interval_ms
        index = int(sessions.ending_after(np.array([stamp]))[0])
        opens, closes = int(sessions.opens[index]), int(sessions.closes[index])
        if self.interval_ms == DAY_MS:
            return (opens, closes) if opens - _MIDNIGHT_BEFORE_OPEN_MS <= stamp < closes else None
        return (stamp, min(stamp + self.interval_ms, closes)) if opens <= stamp < closes else None

    def next_open(self, close_at: int) -> int:
        sessions = self._sessions(close_at)
        if sessions is None:
            return close_at
        edge = int(sessions.edges.searchsorted(close_at, "right"))
        return close_at if edge % 2 or edge == len(sessions.edges) else int(sessions.edges[edge])

    def next_close(self, close_at: int) -> int:
        span = self.span(self.next_open(close_at))
        return span[1] if span else close_at + self.interval_ms

    def reopens_at(self, close_at: int) -> int:
        """When the next session opens, if this is a session's close. Otherwise 0."""
        sessions = self._sessions(close_at)
        is_a_close = sessions is not None and close_at in sessions.closes
        return next_open if is_a_close and (next_open := self.next_open(close_at)) > close_at else 0

    def day(self, close_at: int) -> MarketDay | None:
        """The market day of a tick. None where that is simply UTC's."""
        if self._day is None or not self._day.begins_at < close_at <= self._day.ends_at:
            ticks = np.array([close_at])
            is_utc_day = self._calendar == ROUND_THE_CLOCK and self.interval_ms >= DAY_MS and not close_at % DAY_MS
            self._day = None if is_utc_day else next(iter(days_at(self._calendar, self._timezone, ticks)), None)
        return self._day

    def utc_offset_ms(self, at: int) -> int:
        sessions = self._sessions(at)
        return sessions.standard_offset_ms(at) if sessions else 0

    def _sessions(self, at: int) -> Sessions | None:
        return None if self._calendar == ROUND_THE_CLOCK else sessions_around(self._calendar, np.array([at]))
