"""The market's clock: where its days and periods end. All that it knows of zones and calendars came in the ticks."""

from bisect import bisect_left, bisect_right
from operator import attrgetter

from backtape.engine.market.periods import DAY, Period
from backtape.events.config import ROUND_THE_CLOCK, MarketConfig
from backtape.events.ticks import Bar, MarketDay, Tick
from backtape.events.times import DAY_MS, HOUR_MS

NEVER = 2**62
LONGEST_DAY_MS = DAY_MS + HOUR_MS
_ends_at = attrgetter("ends_at")


class Clock:
    """Format 1's: the exchange's standard time all year.

    Periods are laid out on a clock's *readings*, which only ever rise, and need not be UTC.
    """

    def __init__(self, utc_offset_ms: int) -> None:
        self.days: list[MarketDay] = []
        self._utc_offset_ms = utc_offset_ms

    def add(self, day: MarketDay) -> None:
        if not self.days or day.date > self.days[-1].date:
            self.days.append(day)

    def reading(self, period: Period, at: int) -> int:
        return at + self._utc_offset_ms

    def has_ended(self, period: Period, since: int, tick: Tick) -> bool:
        """Whether a period has ended after the time `since`, by this tick."""
        return self.reading(period, tick.reopens_at or tick.at) >= period.end(self.reading(period, since))

    def steady_until(self, period: Period, at: int) -> int:
        """No period ends before this time, unless a tick begins another day."""
        return period.end(at + self._utc_offset_ms) - self._utc_offset_ms

    def day_end(self, at: int) -> int:
        """The last moment of the day that a tick belongs to."""
        return self.steady_until(DAY, at - 1)

    def last_whole_day(self, since: int, at: int) -> int:
        """The latest day to have ended, at a tick for which `has_ended(DAY, since, tick)`."""
        return self.reading(DAY, at) // DAY_MS - 1

    def opens_session(self, bar: Bar, previous_close_at: int) -> bool:
        return False


class WallClock(Clock):
    """Round the clock. A day that no tick describes is UTC's."""

    def reading(self, period: Period, at: int) -> int:
        return self._wall(period, at, self._day(at))

    def steady_until(self, period: Period, at: int) -> int:
        if (day := self._day(at)) is None:
            return period.end(at)
        return min(period.end(self._wall(period, at, day)) - max(_offsets(period, day)), day.ends_at + 1)

    def day_end(self, at: int) -> int:
        return day.ends_at if (day := self._day(at - 1, at)) else DAY.end(at - 1)

    def end_for(self, period: Period, bar: Bar) -> int | None:
        """The reading at which the bar's period ends. A bar that straddles two closes the first."""
        day = self._day(bar.close_at - 1, bar.close_at)
        if bar.close_at - bar.open_at > LONGEST_DAY_MS:
            return period.end(self._wall(period, bar.close_at, day) - 1)
        return period.end(self._wall(period, bar.open_at, day))

    def time_of(self, period: Period, reading: int, near: int) -> int:
        """When the clock first gave this reading. `near` is a tick's time, for a day that had no tick."""
        index = bisect_left(self.days, (reading - 1) // DAY_MS, key=attrgetter("date"))
        day = self.days[index] if index < len(self.days) else None
        if day is None or not day.date * DAY_MS <= reading <= day.next_date * DAY_MS:
            day = self._day(near - 1, near)
        if day is None:
            return reading
        before, after = _offsets(period, day)
        return reading - before if reading - before < day.change_at else max(reading - after, day.change_at)

    def change_ms(self, at: int) -> int:
        """By how much the clocks change on a tick's day."""
        day = self._day(at - 1, at)
        return abs(day.closes_at - day.opens_at - DAY_MS) if day else 0

    def _day(self, at: int, through: int | None = None) -> MarketDay | None:
        """The day that reaches from `at`, or before, to `through`."""
        days = self.days
        index = bisect_left(days, through or at, key=_ends_at)
        return days[index] if index < len(days) and days[index].opens_at <= at else None

    def _wall(self, period: Period, at: int, day: MarketDay | None) -> int:
        if day is None:
            return at
        before, after = _offsets(period, day)
        # It stands still through an hour that the clocks repeat.
        return at + before if at < day.change_at else max(at + after, day.change_at + before - 1)


def _offsets(period: Period, day: MarketDay) -> tuple[int, int]:
    """From UTC, before and after the clocks change. Periods that fit into an hour do not notice a change."""
    before, after = day.date * DAY_MS - day.opens_at, day.next_date * DAY_MS - day.closes_at
    return (before % HOUR_MS,) * 2 if period.ms and not HOUR_MS % period.ms else (before, after)


class SessionClock(Clock):
    """On an exchange. Hours count from each session's open, and longer periods end at their last session's close."""

    def reading(self, period: Period, at: int) -> int:
        if period.is_intraday or (day := self._day(at)) is None:
            return at
        return (day.date if at < day.closes_at else day.next_date) * DAY_MS

    def has_ended(self, period: Period, since: int, tick: Tick) -> bool:
        day, earlier = self._day(tick.at), self._day(since)
        if day is None:
            return False
        if period.is_intraday:
            return self._has_part_of_day_ended(period, since, tick, day, earlier)
        ends = [period.end(day.date * DAY_MS)]
        if earlier is not None:
            ends.append(period.end(earlier.date * DAY_MS))
        # Only a period that had a tick counts, so a session that the data lacks moves no decision.
        began = self.reading(period, since) if earlier else -NEVER
        return any(began < end <= self.reading(period, tick.at) for end in ends)

    def steady_until(self, period: Period, at: int) -> int:
        if (day := self._day(at)) is None:
            return at
        if period.is_intraday:
            return _next_boundary(period, at, day)
        return day.closes_at if at < day.closes_at else NEVER

    def day_end(self, at: int) -> int:
        return day.ends_at if (day := self._day(at)) else at

    def last_whole_day(self, since: int, at: int) -> int:
        day = self._day(at)
        ended = day if day and at >= day.closes_at else self._day(since)
        assert ended is not None
        return ended.date

    def opens_session(self, bar: Bar, previous_close_at: int) -> bool:
        if (day := self._day(bar.close_at)) is None:
            return False
        opens = (day.opens_at, *day.pause[1:])
        return any(previous_close_at <= at < bar.close_at for at in opens) or self._day(previous_close_at) is not day

    def end_for(self, period: Period, bar: Bar) -> int | None:
        """As on the wall clock. None for a bar of extended hours, which is no part of a day."""
        if (day := self._day(bar.close_at)) is None:
            return None
        if period.is_intraday:
            return _next_boundary(period, bar.open_at, day)
        return period.end(day.date * DAY_MS) if bar.open_at < day.closes_at and bar.close_at > day.opens_at else None

    def _has_part_of_day_ended(
        self, period: Period, since: int, tick: Tick, day: MarketDay, earlier: MarketDay | None
    ) -> bool:
        if earlier is not None:
            end = _next_boundary(period, since, earlier)
            if earlier.opens_at < end <= earlier.closes_at:
                return tick.at >= end
            # A period of extended hours is not made up for in the session, where a stray bar would move a decision.
            if earlier is day and (tick.at < end or tick.at <= day.opens_at or since > day.closes_at):
                return tick.at >= end
        return _next_boundary(period, max(bar.open_at for bar in tick.bars), day) <= tick.at

    def _day(self, at: int) -> MarketDay | None:
        """The day of the latest tick at or before this time, or the first if it has begun."""
        days = self.days
        index = bisect_right(days, at - 1, key=attrgetter("begins_at"))
        return days[index - 1] if index else None


def _next_boundary(period: Period, after: int, day: MarketDay) -> int:
    end = day.opens_at + ((after - day.opens_at) // period.ms + 1) * period.ms
    if day.pause and day.pause[0] < end <= day.pause[1]:
        end = day.pause[0] if after < day.pause[0] else _next_boundary(period, day.pause[1], day)
    return min(end, day.closes_at) if after < day.closes_at else end


def clock_of(market: MarketConfig) -> Clock:
    if not market.rules.periods_on_market_clock:
        return Clock(market.utc_offset_ms)
    return WallClock(0) if market.calendar == ROUND_THE_CLOCK else SessionClock(0)
