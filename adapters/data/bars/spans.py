"""When each bar opens and closes. A bar is known only from its close, so every doubt falls on the later side."""

from dataclasses import replace
from datetime import UTC

import numpy as np

from backtape.adapters.data.bars.ends import intraday_end, names_last_days, refuse_period_ends
from backtape.adapters.data.bars.lengths import ASK, Length, whole_lengths
from backtape.adapters.data.cells.zones import to_utc, to_wall
from backtape.adapters.data.reading import Reading, Sieve
from backtape.adapters.data.series import Series
from backtape.adapters.data.sessions import Sessions
from backtape.adapters.data.table import Mask
from backtape.engine.market.columns import Times
from backtape.events.errors import InputError
from backtape.events.times import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, WEEK_MS, duration_text, to_iso


def place_bars(
    series: Series, length: Length, sessions: Sessions | None, reading: Reading
) -> tuple[Series, Times, Times]:
    """The rows that remain, with their opens and closes."""
    at, stamp = series.at, series.facts.get("stamp") or reading.spec.stamp
    if "close_at" in series.values and "stamp" not in series.facts:
        stamp = "open"  # the file gives both ends of each bar
    if stamp == "close" and "named_open" in series.facts:
        text = 'the header calls the times opens, yet market.stamp = "close" shows each bar at that time.'
        reading.warn(reading.name(series.origins[0]), f"{text} If the header is right, that is look-ahead.")
    if short_ms := _short_of_round(at, length):
        at, stamp = at + short_ms, stamp or "close"
        reading.warn(
            reading.name(series.origins[0]),
            f"times end just short of a whole {length}, so they were read as each bar's {stamp}.",
        )
    is_intraday = length.ms < DAY_MS or (length.ms % DAY_MS and not length.months)
    if stamp is None and is_intraday:
        stamp = intraday_end(series, length, sessions, reading)
    series = replace(series, facts={**series.facts, "stamp": stamp or "open"})
    if is_intraday:
        return series, *_intraday(series, at, length, stamp, sessions, reading)
    if stamp is None:
        refuse_period_ends(series, length, sessions, reading)
    if sessions is None:
        return series, *_days_round_the_clock(series, at, length, stamp == "close", reading)
    return _days_in_sessions(series, at - short_ms, length, stamp == "close", sessions, reading)


def _short_of_round(at: Times, length: Length) -> int:
    """12:04:59.999 and 12:04:59 are closes."""
    for short_ms in (1, SECOND_MS) if length.ms >= MINUTE_MS else ():
        if not ((at[:8] + short_ms) % MINUTE_MS).any() and not ((at + short_ms) % MINUTE_MS).any():
            return short_ms
    return 0


def _refuse_overlap(series: Series, too_close: Mask, length: Length, reading: Reading) -> None:
    if too_close.any():
        row = int(too_close.argmax())
        step = duration_text(int(series.at[row + 1] - series.at[row]))
        raise InputError(
            f"{reading.places(*series.origins[row : row + 2])}: these bars are {step} apart, but the bars are taken to "
            f"last {length}, so they would overlap. Remove the stray row, or keep one bar length. {ASK}"
        )


def _intraday(
    series: Series, at: Times, length: Length, stamp: str | None, sessions: Sessions | None, reading: Reading
) -> tuple[Times, Times]:
    if (stated := _stated_closes(series, length, reading)) is not None:
        opens, closes = at, stated
    else:
        opens, closes = (at - length.ms, at) if stamp == "close" else (at, at + length.ms)
    overlap = closes[:-1] > opens[1:]
    if sessions is None:
        if overlap.any():  # four-hour bars that follow a wall clock lose an hour when it goes forward
            _refuse_overlap(series, overlap & (np.diff(to_wall(at, series.zone)) != length.ms), length, reading)
            opens, closes = _trim(opens, closes, stamp)
        return opens, closes
    if overlap.any():
        _refuse_overlap(series, overlap & ~sessions.is_edge(at[:-1]) & ~sessions.is_edge(at[1:]), length, reading)
        opens, closes = _trim(opens, closes, stamp)
    if not outside_sessions(opens, closes, sessions).any():
        session = sessions.ending_after(opens)
        closes = np.minimum(closes, sessions.closes[sessions.ending_after(np.maximum(opens, sessions.opens[session]))])
        if stamp == "close":
            opens = np.maximum(opens, sessions.opens[session])
    return opens, closes


def _trim(opens: Times, closes: Times, stamp: str | None) -> tuple[Times, Times]:
    """Shorten each bar on the side that was worked out, never on the side that the file gave."""
    if stamp == "close":
        return np.maximum(opens, np.append(opens[0], closes[:-1])), closes
    return opens, np.minimum(closes, np.append(opens[1:], closes[-1]))


def _stated_closes(series: Series, length: Length, reading: Reading) -> Times | None:
    if "close_at" not in series.values or reading.spec.interval is not None:
        return None
    at, stated = series.at, series.values["close_at"]
    lengths = whole_lengths(at, stated.astype(np.int64, copy=False))
    if (lengths == length.ms).all() and (at[:-1] + length.ms <= at[1:]).all():
        return at + length.ms
    closes = at + np.maximum(lengths, 0)
    following = np.append(at[1:], at[-1] + length.ms)
    # A bar that an outage cut short still waits for its usual end, and rounding up must not reach into the next.
    closes = np.maximum(closes, np.minimum(at + length.ms, following))
    closes[:-1] = np.where(stated[:-1] <= following[:-1], np.minimum(closes[:-1], following[:-1]), closes[:-1])
    return closes


def outside_sessions(opens: Times, closes: Times, sessions: Sessions) -> Mask:
    return closes <= sessions.opens[sessions.ending_after(opens)]


def _month(wall: Times) -> Times:
    return wall.view("datetime64[ms]").astype("datetime64[M]").view(np.int64)


def _month_start(month: Times) -> Times:
    return month.view("datetime64[M]").astype("datetime64[ms]").view(np.int64)


def _period(wall: Times, length: Length, *, is_end: bool) -> tuple[Times, Times]:
    """Wall-clock start and end. Months that are dated by their first or last trading day are calendar months."""
    if not length.months:
        return (wall - length.ms, wall) if is_end else (wall, wall + length.ms)
    month = _month(wall + 5 * DAY_MS)
    offset = wall - _month_start(month)
    if np.ptp(offset) or offset[0] < 0:
        offset = np.where((np.abs(offset) <= 5 * DAY_MS) & (offset % DAY_MS == 0), 0, offset)
    if is_end:
        return _month_start(month - length.months) + offset, wall
    return wall, _month_start(month + length.months) + offset


def _days_round_the_clock(
    series: Series, at: Times, length: Length, at_close: bool, reading: Reading
) -> tuple[Times, Times]:
    slack_ms = HOUR_MS if length.ms == DAY_MS else length.ms * 0.3  # daylight saving, or a holiday at a period's edge
    _refuse_overlap(series, np.diff(at) < length.ms - slack_ms, length, reading)
    wall = to_wall(at, series.zone) + (DAY_MS if at_close and names_last_days(series, at, length) else 0)
    if at_close and length.ms == WEEK_MS and "midnights" in series.facts and series.zone is UTC:
        drift = np.append(np.diff(wall) - WEEK_MS, 0)  # clocks change on Sundays, after the label and before the close
        wall = wall + np.where(np.abs(drift) <= HOUR_MS, drift, 0)
    opens, closes = (to_utc(edge, series.zone, skip_forward=True) for edge in _period(wall, length, is_end=at_close))
    if series.zone is UTC and not at_close:  # the stamps may follow a clock that the file does not name
        following = np.append(opens[1:], closes[-1])
        closes = np.where(
            following - closes <= (DAY_MS if length.months and opens[0] % DAY_MS else 0) + HOUR_MS, following, closes
        )
    elif series.zone is UTC:
        before = np.append(opens[0], closes[:-1])
        opens = np.where(opens - before <= HOUR_MS, before, opens)
    return _trim(opens, closes, "close" if at_close else "open")


def session_dates(at: Times, sessions: Sessions) -> Times:
    """Midnight UTC is how many vendors write a date; any other time is read on the exchange's clock."""
    return np.where(at % DAY_MS == 0, at, to_wall(at, sessions.zone) // DAY_MS * DAY_MS)


def dates_of_bars(series: Series, at: Times, length: Length, sessions: Sessions) -> Times:
    own_wall = to_wall(at, series.zone)
    dates = own_wall if not (own_wall % DAY_MS).any() else session_dates(at, sessions)
    if length.ms == DAY_MS:  # an evening open belongs to the next day's session
        opened = np.minimum(np.searchsorted(sessions.opens, at), len(sessions.opens) - 1)
        dates = np.where((sessions.opens[opened] == at) & (at % DAY_MS != 0), sessions.dates[opened], dates)
    return dates


def _days_in_sessions(
    series: Series, at: Times, length: Length, at_close: bool, sessions: Sessions, reading: Reading
) -> tuple[Series, Times, Times]:
    dates = dates_of_bars(series, at, length, sessions)
    _refuse_overlap(series, np.diff(dates) < length.ms * 0.7, length, reading)
    starts, ends = _trim(*_period(dates + DAY_MS * at_close, length, is_end=at_close), "close" if at_close else "open")
    first, last = np.searchsorted(sessions.dates, starts), np.searchsorted(sessions.dates, ends) - 1
    closed = first > last

    def cause(row: int) -> str:
        return f"{sessions.name} had no session on {to_iso(int(dates[row]))[:10]}"

    if closed.mean() > 0.1 and (closed.all() or closed.sum() > 2):
        row = int(closed.argmax())
        raise InputError(
            f"{reading.place(series.origins[row])}: {cause(row)}, nor on the dates of {closed.sum() - 1} other bars. "
            "Check market.calendar and market.timezone."
        )
    sieve = Sieve(reading, series.origins)
    sieve.reject(closed, cause, "Check market.calendar, remove the row")
    return series.take(sieve.kept), sessions.opens[first[sieve.kept]], sessions.closes[last[sieve.kept]]
