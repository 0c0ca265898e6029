"""Sessions that a calendar lacks: days that traded all the same, and days beyond the years that it knows."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from backtape.adapters.data.bars.lengths import Length
from backtape.adapters.data.bars.spans import dates_of_bars
from backtape.adapters.data.cells.meanings import PRICES
from backtape.adapters.data.cells.zones import to_utc, to_wall
from backtape.adapters.data.reading import Reading, count
from backtape.adapters.data.series import Series
from backtape.adapters.data.sessions import Sessions
from backtape.adapters.data.table import Mask
from backtape.engine.market.columns import Times
from backtape.events.times import DAY_MS, to_iso

_LONGEST_HOLIDAY_MS = 20 * DAY_MS
_NEIGHBOURS = 30  # how many sessions show the usual hours and weekdays


def beyond_bounds(sessions: Sessions, all_series: Iterable[Series], reading: Reading) -> Sessions:
    """Holidays are announced a year or so ahead. Where they are not known, every usual weekday is a session."""
    own = list(all_series)
    first, last = min(int(series.at[0]) for series in own), max(int(series.at[-1]) for series in own)
    known_from, known_to = _year_start(int(sessions.dates[0]), 0), _year_start(int(sessions.dates[-1]), 1)
    earlier = np.arange(first // DAY_MS * DAY_MS - _LONGEST_HOLIDAY_MS, known_from, DAY_MS)
    later = np.arange(known_to, last + 100 * DAY_MS, DAY_MS)
    for series in own:
        wall = to_wall(series.at[[0, -1]], sessions.zone) if series.at[0] % DAY_MS else series.at[[0, -1]]
        for is_beyond, bound in ((wall[0] < known_from, known_from), (wall[1] >= known_to, known_to - DAY_MS)):
            if is_beyond:
                reading.warn(
                    reading.name(series.origins[0]),
                    f"the bars reach beyond {to_iso(bound)[:10]}, which is as far as the {sessions.name} calendar is "
                    "known. There, every usual weekday is taken for a session, so holidays count as gaps. "
                    "A newer exchange-calendars may know more.",
                )
    for days, usual in ((earlier, sessions.dates[:_NEIGHBOURS]), (later, sessions.dates[-_NEIGHBOURS:])):
        weekdays = np.flatnonzero(np.bincount(usual // DAY_MS % 7) > 1)
        sessions = _with_days(sessions, days[np.isin(days // DAY_MS % 7, weekdays)])
    return sessions


def with_special_sessions(sessions: Sessions, bars: Iterable[tuple[Series, Length]], reading: Reading) -> Sessions:
    """A few daily bars on days without a session really traded, if they have volume and prices of their own."""
    extra = [np.zeros(0, dtype=np.int64)]
    for series, length in bars:
        if length.ms != DAY_MS:
            continue
        dates = dates_of_bars(series, series.at, length, sessions)
        closed = ~np.isin(dates, sessions.dates)
        if not closed.any() or closed.all() or (closed.mean() > 0.1 and closed.sum() > 2):  # the wrong calendar
            continue
        if len(rows := np.flatnonzero(closed & _traded(series))):
            extra.append(dates[rows])
            reading.warn(
                reading.name(series.origins[0]),
                f"{count(len(rows), 'day')} traded though {sessions.name} has no session then, first "
                f"{to_iso(int(dates[rows[0]]))[:10]}. Each is kept, with the usual hours. Remove any filler.",
            )
    return _with_days(sessions, np.unique(np.concatenate(extra)))


def _traded(series: Series) -> Mask:
    """Vendors fill a holiday with the day before, or with its close."""
    values = series.values
    repeated = np.append(False, np.all([values[key][1:] == values[key][:-1] for key in PRICES], axis=0))
    has_volume = values["volume"] > 0 if values["volume"].any() else values["high"] > values["low"]
    traded: Mask = has_volume & ~repeated
    return traded


def _year_start(at: int, years_on: int) -> int:
    year = np.datetime64(at, "ms").astype("datetime64[Y]") + years_on
    return int(year.astype("datetime64[ms]").astype(np.int64))


def _with_days(sessions: Sessions, days: Times) -> Sessions:
    if not len(days):
        return sessions
    hours = {row: _usual_hours(sessions, row) for row in np.unique(np.searchsorted(sessions.dates, days)).tolist()}
    walls = [day + hours[row] for day, row in zip(days, np.searchsorted(sessions.dates, days).tolist(), strict=True)]

    def joined(known: Times, new_walls: Times) -> Times:
        return np.sort(np.concatenate([known, to_utc(new_walls, sessions.zone, skip_forward=True)]))

    return replace(
        sessions,
        dates=np.sort(np.concatenate([sessions.dates, days])),
        opens=joined(sessions.opens, np.array([wall[0] for wall in walls])),
        closes=joined(sessions.closes, np.array([wall[-1] for wall in walls])),
        edges=joined(sessions.edges, np.concatenate(walls)),
    )


def _usual_hours(sessions: Sessions, row: int) -> Times:
    """The edges of a session of usual length near this one, from its date's midnight on the exchange's clock."""
    near = np.arange(max(0, row - _NEIGHBOURS), min(row + _NEIGHBOURS, len(sessions.dates)))
    usual = near[np.argsort(sessions.closes[near] - sessions.opens[near], kind="stable")[len(near) // 2]]
    edges = sessions.edges[(sessions.edges >= sessions.opens[usual]) & (sessions.edges <= sessions.closes[usual])]
    hours: Times = to_wall(np.unique(edges), sessions.zone) - sessions.dates[usual]
    return hours
