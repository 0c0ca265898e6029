"""An exchange's sessions, from exchange-calendars: holidays, half days, lunch breaks and daylight saving."""

from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from backtape.adapters.data.cells.zones import NO_TIME
from backtape.adapters.data.table import Mask
from backtape.adapters.extras import require
from backtape.engine.market.columns import Times
from backtape.events.errors import InputError, did_you_mean
from backtape.events.times import DAY_MS, to_datetime

ROUND_THE_CLOCK = "24/7"


@dataclass(frozen=True, slots=True)
class Sessions:
    name: str
    zone: tzinfo
    dates: Times  # each session's date, as its midnight in UTC
    opens: Times
    closes: Times
    edges: Times  # every start and end of trading in order, lunch breaks included

    def traded_ms(self, at: Times) -> Times:
        """How long the exchange has traded for, from the first session up to each time."""
        steps = np.diff(self.edges, prepend=self.edges[0])
        steps[0::2] = 0
        return np.asarray(np.interp(at, self.edges, np.cumsum(steps)).round(), dtype=np.int64)

    def is_edge(self, at: Times) -> Mask:
        return np.isin(at, self.edges)

    def ending_after(self, at: Times) -> Times:
        """The index of the session that each time is in, or else of the next one."""
        return np.minimum(np.searchsorted(self.closes, at, side="right"), len(self.closes) - 1)

    def standard_offset_ms(self, at: int) -> int:
        year = to_datetime(at).year
        offsets = (datetime(year, month, 1, tzinfo=self.zone).utcoffset() or timedelta() for month in (1, 7))
        return min(offsets) // timedelta(milliseconds=1)


def sessions_around(calendar: str, at: Times) -> Sessions | None:
    """The sessions that cover these times, or None for a market that never closes."""
    if calendar == ROUND_THE_CLOCK:
        return None
    first, last = (to_datetime(int(ms)).year for ms in (at.min() - 40 * DAY_MS, at.max() + 100 * DAY_MS))
    return _sessions(calendar, first // 5 * 5, last // 5 * 5 + 4)  # rounded, so that symbols share one


@lru_cache(maxsize=16)
def _sessions(name: str, first_year: int, last_year: int) -> Sessions:
    library = require("exchange_calendars", "stocks", f"The calendar {name!r}")
    code = name.strip().upper()
    if code not in (known := library.get_calendar_names()) and (code := name.strip()) not in known:
        raise InputError(
            f"market.calendar: {name!r} is not a calendar. Use an exchange's code, such as XNYS, XLON, XETR, XTKS or "
            f"XBOM. {did_you_mean(name.upper(), known)}"
        )
    start, end = pd.Timestamp(first_year, 1, 1), pd.Timestamp(last_year, 12, 31)
    try:
        calendar = library.get_calendar(code, start=start, end=end)
    except ValueError:  # its holidays are known for fewer years than that
        limits = library.get_calendar(code)
        start, end = max(start, limits.bound_min() or start), min(end, limits.bound_max() or end)
        if start >= end:
            is_late = end.year < first_year
            side = f"up to {end:%F}, and the data is later" if is_late else f"from {start:%F}, and the data is earlier"
            remedy = "upgrade exchange-calendars" if is_late else "leave market.calendar out"
            raise InputError(
                f"market.calendar: {name}'s sessions are known {side}. Choose another calendar, or {remedy}."
            ) from None
        calendar = library.get_calendar(code, start=start, end=end)
    schedule = calendar.schedule
    edges = np.column_stack([_ms(schedule[key]) for key in ("open", "break_start", "break_end", "close")]).ravel()
    opens, closes = _ms(schedule["open"]), _ms(schedule["close"])
    return Sessions(name, ZoneInfo(str(calendar.tz)), _ms(schedule.index), opens, closes, edges[edges != NO_TIME])


def _ms(times: Any) -> Times:
    return pd.DatetimeIndex(times).tz_localize(None).to_numpy("datetime64[ms]").view(np.int64)
