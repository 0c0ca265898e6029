"""Lengths of time as the calendar has them: "4h", "1w" or "3mo"."""

import re
from datetime import date
from typing import NamedTuple

from backtape.events.config import AgentConfig
from backtape.events.errors import InputError
from backtape.events.times import DAY_MS, WEEK_MS, duration_ms, duration_text

_MONDAY_SHIFT_MS = 3 * DAY_MS  # the epoch was a Thursday
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_MONTHS = re.compile(r"\s*([0-9]{1,3})\s*mo\s*")


class Period(NamedTuple):
    """One of the two is set. Days begin at midnight, weeks on Monday, and quarters and years in January."""

    ms: int = 0
    months: int = 0

    def __str__(self) -> str:
        return f"{self.months}mo" if self.months else duration_text(self.ms)

    @property
    def is_intraday(self) -> bool:
        return 0 < self.ms < DAY_MS

    def end(self, after: int) -> int:
        """The first boundary later than this reading of a clock."""
        if self.months:
            return _month_start((_month(after) // self.months + 1) * self.months)
        shift = 0 if self.ms % WEEK_MS else _MONDAY_SHIFT_MS
        return ((after + shift) // self.ms + 1) * self.ms - shift

    def start(self, end: int) -> int:
        return _month_start(_month(end) - self.months) if self.months else end - self.ms


DAY = Period(DAY_MS)


def period_of(text: str, place: str) -> Period:
    if isinstance(text, str) and (match := _MONTHS.fullmatch(text)):
        return Period(months=int(match[1]))
    try:
        return Period(duration_ms(text, place))
    except InputError:
        raise InputError(
            f'{place}: {text!r} is not a duration. Write it like "5m", "4h", "1d", "1w" or "1mo".'
        ) from None


def every_of(agent: AgentConfig) -> Period | None:
    """None for an agent that is asked at every tick."""
    return Period(agent.every_ms or 0, agent.every_months or 0) if agent.every_ms or agent.every_months else None


def _month(reading: int) -> int:
    day = date.fromordinal(_EPOCH_DAY + reading // DAY_MS)
    return day.year * 12 + day.month - 1


def _month_start(month: int) -> int:
    return (date(month // 12, month % 12 + 1, 1).toordinal() - _EPOCH_DAY) * DAY_MS
