"""Trading days: which one a tick belongs to, and which of them the data has finished."""

from typing import NamedTuple

import numpy as np
from msgspec import Struct

from backtape.adapters.data.sessions import sessions_around
from backtape.adapters.market_days import date_starts, days_of_bars
from backtape.engine.market.columns import MarketData, Times
from backtape.events.base import FORMAT_VERSION
from backtape.events.config import ROUND_THE_CLOCK
from backtape.events.rules import RULES, Rules
from backtape.events.times import DAY_MS, to_iso

AWAITED_DAYS = 5  # a symbol that is further behind the others is taken to have stopped trading


class Day(Struct, frozen=True, array_like=True):
    """It has the ticks after the previous day's last, up to its own."""

    date: str
    last_at: int


class Finished(NamedTuple):
    days: list[Day]
    warnings: list[str]


class Calendar:
    """The trading days around some data. Each reaches to the market's midnight, which belongs to it."""

    def __init__(
        self, name: str, data: MarketData, timezone: str | None = None, rules: Rules = RULES[FORMAT_VERSION]
    ) -> None:
        self._data = data
        self._is_round_the_clock = name == ROUND_THE_CLOCK
        self.ticks: Times = np.unique(np.concatenate([table.close_at for table in data.bars.values()]))
        if (sessions := sessions_around(name, self.ticks)) is None:
            first, last = (int(at - 1) // DAY_MS for at in self.ticks[[0, -1]])
            self._dates = np.arange(first - 1, last + 3) * DAY_MS
            self._ends = self._whole_at = self._dates + DAY_MS
            for day in days_of_bars(name, timezone, data.bars.values()) if rules.periods_on_market_clock else ():
                self._ends[[day.date - first, day.date - first + 1]] = day.begins_at, day.ends_at
            return
        self._dates, midnights = sessions.dates, sessions.dates + DAY_MS - data.utc_offset_ms
        # A session that opens on the evening before takes that evening with it.
        self._ends = np.maximum(sessions.closes, np.minimum(midnights, np.append(sessions.opens[1:], midnights[-1])))
        if rules.periods_on_market_clock:
            self._ends = date_starts(sessions, sessions.dates + DAY_MS)
        # Where bars go on after the close, a day is whole once they go as far as they did the day before.
        overtime = (self._last_ticks() - sessions.closes).clip(0)
        self._whole_at = np.minimum(sessions.closes + np.append(0, overtime[:-1]), self._ends)

    def finished(self, end_at: int | None, now: int) -> Finished:
        """The days that have a tick, and to which newer data can add none."""
        limit = min(now, end_at or now)
        counts = {symbol: self._whole_days(symbol, limit) for symbol in self._data.bars}
        most = max(counts.values())
        has_reached_end = end_at is not None and most == self._whole_at.searchsorted(end_at, "right")
        awaited = {symbol: count for symbol, count in counts.items() if 0 < most - count <= AWAITED_DAYS}
        count = most if has_reached_end else min(awaited.values(), default=most)
        last_ticks = self._last_ticks()
        has_tick = np.diff(self.ticks.searchsorted(self._ends, "right"), prepend=0) > 0
        days = [Day(self._date(index), int(last_ticks[index])) for index in np.flatnonzero(has_tick[:count]).tolist()]
        warnings = []
        if count < most:
            warnings.append(
                f"The bars of {', '.join(list(awaited)[:5])} end before the others', so the days from "
                f"{self._date(count)} wait for them. To go on without them, set market.end = {self._date(most - 1)}."
            )
        elif np.any((self.ticks > (days[-1].last_at if days else 0)) & (self.ticks <= limit)):
            unfinished = self._date(count + int(has_tick[count:].argmax()))
            warnings.append(f"{unfinished} is left out, because its bars stop before the day does.")
        return Finished([day for day in days if day.last_at <= limit], warnings)

    def day_after(self, date: str) -> str | None:
        """None beyond the years that an exchange's calendar was read for."""
        midnight = int(np.datetime64(date, "ms").astype(np.int64))
        if self._is_round_the_clock:
            return to_iso(midnight + DAY_MS)[:10]
        index = int(self._dates.searchsorted(midnight, "right"))
        return self._date(index) if 0 < index < len(self._dates) else None

    def _whole_days(self, symbol: str, limit: int) -> int:
        table = self._data.bars[symbol]
        known_until = int(table.close_at[-1])
        if self._is_round_the_clock:  # no bar can close before the next one's time is up
            known_until += int(table.close_at[-1] - table.open_at[-1]) - 1
        return int(self._whole_at.searchsorted(min(known_until, limit), "right"))

    def _last_ticks(self) -> Times:
        """For a day without a tick, the latest before it, or else 0."""
        last_ticks: Times = np.append(0, self.ticks)[self.ticks.searchsorted(self._ends, "right")]
        return last_ticks

    def _date(self, index: int) -> str:
        return to_iso(int(self._dates[index]))[:10]
