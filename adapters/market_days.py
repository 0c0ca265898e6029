"""A market's days, from its calendar or its time zone, as the ticks carry them."""

from collections.abc import Iterable
from datetime import UTC, tzinfo

import numpy as np

from backtape.adapters.data.cells.zones import NO_TIME, checked_zone, to_utc, to_wall
from backtape.adapters.data.sessions import Sessions, sessions_around
from backtape.engine.market.columns import BarTable, Times
from backtape.events.config import ROUND_THE_CLOCK
from backtape.events.ticks import MarketDay
from backtape.events.times import DAY_MS, HOUR_MS, MINUTE_MS

_SHORTEST_DAY_MS = DAY_MS - HOUR_MS
_INDIA_MS = 330 * MINUTE_MS


def zone_of(calendar: str, timezone: str | None) -> str | None:
    """The zone whose midnights end the days of a market that never closes. None for UTC, and on an exchange."""
    if calendar != ROUND_THE_CLOCK or timezone is None or checked_zone(timezone, "market.timezone") is UTC:
        return None
    return timezone


def days_of_bars(calendar: str, timezone: str | None, tables: Iterable[BarTable]) -> list[MarketDay]:
    """Round the clock, bars of a day or more say where its midnight is, whatever `timezone` does."""
    own = list(tables)
    if calendar == ROUND_THE_CLOCK and all((t.close_at - t.open_at >= _SHORTEST_DAY_MS).all() for t in own):
        close_at, first = np.unique(np.concatenate([table.close_at for table in own]), return_index=True)
        open_at = np.concatenate([table.open_at for table in own])[first]
        follows_zone = timezone is not None and not (to_wall(close_at, _zone(timezone)) % DAY_MS).any()
        if not follows_zone and (days := _days_between(open_at, close_at)) is not None:
            return days
    if calendar == ROUND_THE_CLOCK and timezone is None:
        return []
    return days_at(calendar, timezone, np.concatenate([table.close_at for table in own]))


def days_at(calendar: str, timezone: str | None, ticks: Times) -> list[MarketDay]:
    """Those that have one of these ticks, in order. Round the clock, the days that are also UTC's are left out."""
    if sessions := sessions_around(calendar, ticks):
        return session_days(sessions, ticks)
    return [] if timezone is None else _zone_days(_zone(timezone), ticks)


def day_start(calendar: str, timezone: str | None, date: int) -> int:
    """When a date begins for the market, be it a trading day or not. `date` counts days since 1970."""
    dates = np.array([date * DAY_MS])
    if sessions := sessions_around(calendar, dates):
        return int(date_starts(sessions, dates)[0])
    return int(_midnights(dates, _zone(timezone))[0])


def date_starts(sessions: Sessions, dates: Times) -> Times:
    """At midnight, unless a session runs across it: that belongs wholly to its own date."""
    later = sessions.dates.searchsorted(dates)
    opens = np.append(sessions.opens, np.iinfo(np.int64).max)[later]
    closes = np.append(NO_TIME, sessions.closes)[later]
    starts: Times = np.maximum(np.minimum(_midnights(dates, sessions.zone), opens), closes)
    return starts


def _zone(timezone: str | None) -> tzinfo:
    return UTC if timezone is None else checked_zone(timezone, "market.timezone")


def _midnights(dates: Times, zone: tzinfo) -> Times:
    return to_utc(dates, zone, earlier=True, skip_forward=True)


def session_days(sessions: Sessions, ticks: Times) -> list[MarketDay]:
    """A bar on a weekend or a holiday is part of the next session's extended hours."""
    first, last = sessions.closes.searchsorted([ticks.min(), ticks.max()])
    near = np.arange(max(first - 2, 0), min(last + 1, len(sessions.dates)))
    if not len(near):
        return []
    ends = date_starts(sessions, sessions.dates[near] + DAY_MS)
    begins = np.append(date_starts(sessions, sessions.dates[near[:1]]), ends[:-1])
    dates = np.append(sessions.dates, sessions.dates[-1] + DAY_MS) // DAY_MS
    used = np.flatnonzero(np.bincount(ends.searchsorted(ticks), minlength=len(near))[: len(near)])
    own = near[used]
    columns = (dates[own], dates[own + 1], sessions.opens[own], sessions.closes[own], begins[used], ends[used])
    edges = sessions.edges.tolist()
    inner = sessions.edges.searchsorted(sessions.opens[own], "right"), sessions.edges.searchsorted(sessions.closes[own])
    pauses = [tuple(edges[start:stop]) for start, stop in zip(*inner, strict=True)]
    rows = np.column_stack(columns).tolist()
    return [MarketDay(*row, pause=pause) for row, pause in zip(rows, pauses, strict=True)]  # type: ignore[misc]


def _zone_days(zone: tzinfo, ticks: Times) -> list[MarketDay]:
    dates = np.arange(ticks.min() // DAY_MS - 2, ticks.max() // DAY_MS + 3)
    midnights = _midnights(dates * DAY_MS, zone)
    days = []
    for index in np.flatnonzero(np.bincount(midnights.searchsorted(ticks) - 1)).tolist():
        date, opens_at, closes_at = int(dates[index]), int(midnights[index]), int(midnights[index + 1])
        change_at = 0
        if closes_at - opens_at != DAY_MS:
            minutes = np.arange(opens_at, closes_at + 1, MINUTE_MS)
            changed = to_wall(minutes, zone) - minutes != date * DAY_MS - opens_at
            change_at = int(minutes[changed.argmax()]) if changed.any() else closes_at
        days += _whole_day(date, opens_at, closes_at, change_at)
    return days


def _days_between(open_at: Times, close_at: Times) -> list[MarketDay] | None:
    """None unless these bars all close at some zone's midnight."""
    offsets = (12 * HOUR_MS - close_at) % DAY_MS - 12 * HOUR_MS
    if np.ptp(offsets) > HOUR_MS or ((offsets % HOUR_MS != 0) & (offsets != _INDIA_MS)).any():
        return None
    if (np.diff(close_at) < _SHORTEST_DAY_MS).any():
        return None
    begins = np.where(close_at - open_at <= DAY_MS + HOUR_MS, open_at, close_at - DAY_MS)
    rows = np.column_stack(((close_at + offsets) // DAY_MS - 1, begins, close_at)).tolist()
    return [
        day
        for date, opens_at, closes_at in rows
        for day in _whole_day(date, opens_at, closes_at, 0 if closes_at - opens_at == DAY_MS else opens_at + HOUR_MS)
    ]


def _whole_day(date: int, opens_at: int, closes_at: int, change_at: int) -> list[MarketDay]:
    if (opens_at, closes_at) == (date * DAY_MS, (date + 1) * DAY_MS):
        return []
    return [MarketDay(date, date + 1, opens_at, closes_at, opens_at, closes_at, change_at=change_at)]
