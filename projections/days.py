"""The market's own days, and the returns between their closes."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import TypeVar

import numpy as np

from backtape.engine.market.columns import Floats, Times
from backtape.events.config import ROUND_THE_CLOCK, MarketConfig
from backtape.events.ticks import MarketDay
from backtape.events.times import DAY_MS, HOUR_MS
from backtape.projections.prices import SegmentCloses

Amount = TypeVar("Amount", float, Floats)

_LONGEST_DAY_MS = DAY_MS + HOUR_MS  # when the clocks go back
_DAYS_A_MONTH = 365.25 / 12
_DATE = "datetime64[D]"


@dataclass(frozen=True, slots=True)
class Days:
    """The days that have a tick."""

    date: Times  # counted from the epoch
    last_tick: Times
    has_long_bars: bool  # whether a bar lasts longer than a day


@dataclass(frozen=True, slots=True)
class Returns:
    date: Times
    value: Floats
    periods_a_year: float


def days_a_year(market: MarketConfig) -> int:
    return 365 if market.calendar == ROUND_THE_CLOCK else 252


def dust_of(amount: Amount) -> Amount:
    """The largest change in so much money that is only rounding: cash has eight places, and a float sixteen digits."""
    return 1e-7 + 1e-12 * abs(amount)


def days_of(at: Times, market: MarketConfig, segments: Sequence[SegmentCloses]) -> Days:
    if not len(at):
        return Days(at, at, False)
    named = sorted({day.date: day for segment in segments for day in segment.days}.values(), key=attrgetter("date"))
    named = [day for day in named if day.begins_at < at[-1]]
    has_sessions = named and market.calendar != ROUND_THE_CLOCK
    dates, last_ticks = _named_days(at, named) if has_sessions else _clock_days(at, market.utc_offset_ms, named)
    longest_bar_ms = max(segment.longest_bar_ms for segment in segments)
    has_long_bars = longest_bar_ms > _LONGEST_DAY_MS and len(dates) > 1 and float(np.median(np.diff(dates))) > 1
    if market.calendar != ROUND_THE_CLOCK and not (named or has_long_bars) and len(np.unique(dates % 7)) > 5:
        # Sunday evening is part of Monday's session, and not a sixth day in a year of 252.
        counts = np.is_busday(dates.astype(_DATE)) | (dates == dates[-1])
        dates, last_ticks = dates[counts], last_ticks[counts]
    return Days(dates, last_ticks, has_long_bars)


def _named_days(at: Times, days: Sequence[MarketDay]) -> tuple[Times, Times]:
    """A day closes with its session. What happens after hours shows in the next day's return, or in the last day's."""
    dates, begins_at, closes_at, ends_at = np.array(
        [(day.date, day.begins_at, day.closes_at, day.ends_at) for day in days], np.int64
    ).T
    first, in_session, in_day = (at.searchsorted(edge, "right") for edge in (begins_at, closes_at, ends_at))
    ends = np.where(in_session > first, in_session, in_day)
    ends[-1] = len(at)
    has_tick = np.diff(ends, prepend=0) > 0
    return dates[has_tick], ends[has_tick] - 1


def _clock_days(at: Times, utc_offset_ms: int, named: Sequence[MarketDay]) -> tuple[Times, Times]:
    """A close at midnight ends the day before. The ticks name only days that are not UTC's, as in a London summer."""
    first, last = (int(moment + utc_offset_ms - 1) // DAY_MS for moment in (at[0], at[-1]))
    dates = np.arange(first - 2, last + 3)
    ends_at = (dates + 1) * DAY_MS - utc_offset_ms
    for day in named:
        if first - 1 <= day.date <= last + 1:
            ends_at[day.date - first + 1 : day.date - first + 3] = day.begins_at, day.ends_at
    ends = at.searchsorted(ends_at, "right")
    has_tick = np.diff(ends, prepend=0) > 0
    return dates[has_tick], ends[has_tick] - 1


def joined_days(parts: Sequence[tuple[Days, int]]) -> Days:
    """Of stretches that follow each other, each given with its number of ticks. A day may span two of them."""
    starts = np.cumsum([0, *(ticks for _, ticks in parts[:-1])])
    dates = np.concatenate([days.date for days, _ in parts])
    last_ticks = np.concatenate([days.last_tick + start for (days, _), start in zip(parts, starts, strict=True)])
    ends_day = np.append(np.diff(dates) > 0, True)
    return Days(dates[ends_day], last_ticks[ends_day], any(days.has_long_bars for days, _ in parts))


def returns_of(values: Floats, cash: float, days: Days, market: MarketConfig) -> Returns:
    """For each day, or for each bar where bars are longer. They stop on the day that the money is gone."""
    closes, dates = np.concatenate(([cash], values[days.last_tick])), days.date
    if len(ruined := np.flatnonzero(closes <= 0)):
        closes, dates = closes[: ruined[0] + 1], dates[: ruined[0]]
    changes = np.diff(closes)
    changes[abs(changes) <= dust_of(closes[1:])] = 0
    changes /= closes[:-1]
    if days.has_long_bars:
        return Returns(dates, changes, _bars_a_year(days.date, market))
    if market.calendar != ROUND_THE_CLOCK or not len(dates):
        return Returns(dates, changes, days_a_year(market))
    # This market has no holidays, so a day with no tick is a day that returned nothing.
    every_date = np.arange(dates[0], dates[-1] + 1)
    every_change = np.zeros(len(every_date))
    every_change[dates - dates[0]] = changes
    return Returns(every_date, every_change, days_a_year(market))


def _bars_a_year(dates: Times, market: MarketConfig) -> float:
    length = float(np.median(np.diff(dates)))
    if abs(length / (months := max(round(length / _DAYS_A_MONTH), 1)) - _DAYS_A_MONTH) < 2.4:
        return 12 / months
    if abs(length - 7 * (weeks := max(round(length / 7), 1))) <= 1:
        return 52 / weeks
    return 365 * (len(dates) - 1) / float(dates[-1] - dates[0])
