"""Which end of its bar a time is, where nobody has said. Taking an open for a close would be look-ahead."""

from typing import Literal

import numpy as np

from backtape.adapters.data.bars.lengths import Length, most_common
from backtape.adapters.data.cells.zones import to_wall
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.series import Series
from backtape.adapters.data.sessions import Sessions
from backtape.engine.market.columns import Times
from backtape.events.errors import InputError
from backtape.events.times import DAY_MS, HOUR_MS, MINUTE_MS, WEEK_MS

End = Literal["open", "close"]

_ASK = 'Set market.stamp = "open" or "close".'
_DAY_NAMES = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")  # from 1 January 1970
_MONDAY = _DAY_NAMES.index("Monday")
_SHORTEST_NIGHT_MS = HOUR_MS
_ROUND_TIMES_MS = (5 * MINUTE_MS, 15 * MINUTE_MS, 30 * MINUTE_MS, HOUR_MS)
_NEW_YORK_HOURS_MS = ((9 * HOUR_MS + 30 * MINUTE_MS, 16 * HOUR_MS), (4 * HOUR_MS, 20 * HOUR_MS))
_ENOUGH_OPENINGS = 3


def intraday_end(series: Series, length: Length, sessions: Sessions | None, reading: Reading) -> End:
    name, is_named = reading.name(series.origins[0]), "named_open" in series.facts
    shown, clue = _by_calendar(series, length, sessions, name) if sessions else (None, "")
    if shown is None and not is_named:
        shown, other_clue = _by_breaks(series, length)
        clue = other_clue if shown else clue or other_clue
    if shown == "close":
        if is_named:
            raise InputError(f"{name}: the header calls the times opens, but {clue}, as closes do. {_ASK}")
        reading.warn(name, f'{clue}, so times were read as each bar\'s close. If not, set market.stamp = "open".')
        return "close"
    if shown is None and not is_named and (clue := clue or _other_doubt(series, length)):
        reading.warn(name, f"{clue}, but were read as opens. If they are closes, each bar comes late. {_ASK}")
    return "open"


def _by_calendar(series: Series, length: Length, sessions: Sessions, name: str) -> tuple[End | None, str]:
    at = series.at
    session = sessions.ending_after(at - 1)
    at_open, at_close = np.isin(at, sessions.opens), at == sessions.closes[session]
    is_before = at < sessions.opens[session]
    is_outside = is_before & ~at_open
    firsts = np.flatnonzero(np.append(True, session[1:] != session[:-1]))
    delays = (at - sessions.opens[session])[firsts]
    starts_late = (delays > 0) & (delays <= length.ms)
    if at_close.any() and not at_open.any():
        if not is_outside.any() and starts_late.mean() >= 0.5:
            return "close", f"each {sessions.name} session's times run from one bar after its open to its close"
        raise InputError(
            f"{name}: bars are stamped at the close of {sessions.name} sessions and never at their open, "
            f"so each time may be its bar's close. {_ASK}"
        )
    if not is_outside.any() and not at_close.any():
        if at_open.any() or not starts_late.all() or "named_open" in series.facts or not _on_grid(at, sessions, length):
            return "open", ""
        return None, "times start one bar after the session's open, as closes do"
    if "named_open" in series.facts:
        return "open", ""
    rushes = _opening_rushes(series, np.flatnonzero(at_open), length)
    if len(rushes) and (rushes > 0).mean() > 0.8:
        clue = "the volume of the opening comes one bar after the session's open"
        return ("close", clue) if len(rushes) >= _ENOUGH_OPENINGS else (None, f"{clue}, so the times may be closes")
    if len(rushes) and (rushes < 0).mean() > 0.5:
        return "open", ""
    return None, "for all that the sessions show, the times may be closes" if at_open.any() else ""


def _on_grid(at: Times, sessions: Sessions, length: Length) -> bool:
    return not (at[0] - sessions.opens[sessions.ending_after(at[:1])[0]]) % length.ms


def _opening_rushes(series: Series, openings: Times, length: Length) -> Times:
    """For each open with bars around it: 1 where volume leaps in the bar after it, -1 where in its own, or else 0."""
    at, volume = series.at, series.values["volume"]
    rows = openings[(openings > 0) & (openings < len(at) - 1)]
    rows = rows[(at[rows + 1] - at[rows] == length.ms) & (at[rows] - at[rows - 1] <= 4 * length.ms)]
    before, own, after = volume[rows - 1], volume[rows], volume[rows + 1]
    return np.where(after > 3 * own, 1, np.where((own > 3 * before) & (own > after / 2), -1, 0))


def _by_breaks(series: Series, length: Length) -> tuple[End | None, str]:
    """Markets open and shut at round times, so the times on both sides of each night show which they are."""
    at = series.at
    breaks = np.flatnonzero(np.diff(at) >= length.ms + _SHORTEST_NIGHT_MS) if length.ms < HOUR_MS else at[:0]
    if not len(breaks):
        return None, ""
    firsts, lasts = (
        to_wall(at[rows], series.zone) % DAY_MS for rows in (np.append(0, breaks + 1), np.append(breaks, -1))
    )
    first, last = most_common(firsts), most_common(lasts)
    if min((firsts == first).sum(), (lasts == last).sum()) < max(2, len(firsts) / 3):
        return None, ""  # outages, not nights
    start = _roundness(first - length.ms) - _roundness(first)
    end = _roundness(last) - _roundness(last + length.ms)
    runs = f"each day's times run from {_clock(first)} to {_clock(last)}"
    is_rounder = start > 0 and end > 0 and min(_roundness(first - length.ms), _roundness(last)) > 2
    # Some futures do trade from 08:45 to 15:15, so quarter hours need a further sign.
    is_known = "stamp_doubt" in series.facts or (first - length.ms, last) in _NEW_YORK_HOURS_MS
    if is_rounder and (length.ms < 15 * MINUTE_MS or (is_known and length.ms < 30 * MINUTE_MS)):
        return "close", runs
    return ("open", "") if end < 0 and start <= 0 else (None, f"{runs}, so they may be closes")


def _roundness(clock_ms: int) -> int:
    return sum(clock_ms % step == 0 for step in _ROUND_TIMES_MS)


def _clock(clock_ms: int) -> str:
    return f"{clock_ms // HOUR_MS:02}:{clock_ms % HOUR_MS // MINUTE_MS:02}"


def _other_doubt(series: Series, length: Length) -> str:
    first, last = to_wall(series.at[[0, -1]], series.zone) % DAY_MS
    if first == length.ms and last == 0:
        return f"times run from {length} past midnight to midnight, as closes do"
    return series.facts.get("stamp_doubt", "")


def labelled_days(series: Series, at: Times, sessions: Sessions | None) -> Times:
    """The day that each time stands for, since 1970. It may be the midnight of a zone that the file does not keep."""
    wall = to_wall(at, series.zone)
    if sessions is not None and (wall % DAY_MS).any():
        return to_wall(at, sessions.zone) // DAY_MS
    return (wall + DAY_MS // 2 - 1) // DAY_MS


def is_late_in_month(days: Times) -> np.ndarray:
    months = [(days + ahead).view("datetime64[D]").astype("datetime64[M]") for ahead in (0, 5)]
    return np.asarray(months[0] != months[1])


def refuse_period_ends(series: Series, length: Length, sessions: Sessions | None, reading: Reading) -> None:
    """Weeks and months that are dated by their first day need no question."""
    name, days = reading.name(series.origins[0]), labelled_days(series, series.at, sessions)
    if length.months:
        late = is_late_in_month(days)
        if late.mean() > 0.5 or (late.any() and is_late_in_month(series.at // DAY_MS).all()):
            raise InputError(
                f"{name}: these {length} bars are dated at the end of a month, so each date may be its bar's first "
                f"day or its last. {_ASK}"
            )
    elif length.ms % WEEK_MS == 0 and "named_open" not in series.facts:
        weekday, working = most_common(days % 7), _working_days(sessions, int(series.at[0]))
        if weekday == _MONDAY or (weekday in working and (weekday - 1) % 7 not in working):
            return
        if sessions is None and most_common(to_wall(series.at, series.zone) // DAY_MS % 7) == _MONDAY:
            return
        dated = f"these {length} bars are dated on {_DAY_NAMES[weekday]}s"
        if weekday not in working or (weekday + 1) % 7 not in working:
            raise InputError(
                f"{name}: {dated}, at the end of a week, so each date may be its bar's first day or, as pandas has it, "
                f"its last. {_ASK}"
            )
        reading.warn(name, f"{dated}, which were read as their first days. They may be their last. {_ASK}")


def _working_days(sessions: Sessions | None, at: int) -> set[int]:
    if sessions is None:
        return {(_MONDAY + day) % 7 for day in range(5)}
    row = min(int(np.searchsorted(sessions.dates, at)), len(sessions.dates) - 30)
    return set(np.flatnonzero(np.bincount(sessions.dates[row : row + 30] // DAY_MS % 7) > 2).tolist())


def names_last_days(series: Series, at: Times, length: Length) -> bool:
    """For closes: whether each is the midnight that starts its bar's last day, rather than the one that ends it."""
    if "dated" in series.facts:
        return True
    if length.ms <= DAY_MS or not ("midnights" in series.facts or not (to_wall(at, series.zone) % DAY_MS).any()):
        return False
    days = labelled_days(series, at, None)
    if length.months:
        return bool(is_late_in_month(days).mean() > 0.5)
    return length.ms % WEEK_MS == 0 and most_common(days % 7) != _MONDAY
