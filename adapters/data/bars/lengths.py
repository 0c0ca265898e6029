"""How long a symbol's bars are. Too short a guess would release them early, so doubt is an error."""

import re
from dataclasses import dataclass, replace

import numpy as np

from backtape.adapters.data.reading import Reading
from backtape.adapters.data.series import Series
from backtape.adapters.data.sessions import Sessions
from backtape.engine.market.columns import Times
from backtape.events.errors import InputError
from backtape.events.times import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, WEEK_MS, duration_ms, duration_text

_MONTH_MS = 2_629_746_000  # on average
_HEAD_BARS = 1_000
_SUSPECT_RUN = 8  # this many equal long steps in a row are longer bars, not gaps
ASK = 'Give the length of a bar, like market.interval = "5m", "1d" or "1mo".'


@dataclass(frozen=True, slots=True)
class Length:
    ms: int
    months: int = 0

    def __str__(self) -> str:
        return f"{self.months}mo" if self.months else duration_text(self.ms)


def parse_length(text: str) -> Length:
    if match := re.fullmatch(r"\s*([1-9]\d?)\s*(mo|M)\s*", text):
        return Length(int(match[1]) * _MONTH_MS, int(match[1]))
    length_ms = duration_ms(text, "market.interval")
    if not 0 < length_ms <= 366 * DAY_MS:
        raise InputError(f"market.interval: {text!r} is not between 1ms and a year. {ASK}")
    return Length(length_ms)


def most_common(values: Times) -> int:
    """The smallest of the values that occur most."""
    least = int(values.min())
    if 2 * np.count_nonzero(values == least) >= len(values):
        return least
    unique, counts = np.unique(values, return_counts=True)
    return int(unique[counts.argmax()])


def infer_length(series: Series, sessions: Sessions | None, reading: Reading) -> Length | None:
    """None for a lone bar whose file says nothing about its length."""
    if reading.spec.interval is not None:
        return _given_length(series, parse_length(reading.spec.interval), reading)
    if "close_at" in series.values:
        return _of_steps(whole_lengths(series.at, series.values["close_at"]), exact=True)
    named = parse_length(series.facts["interval"]) if "interval" in series.facts else None
    steps = np.diff(series.at)
    if not len(steps):
        return named
    length = _of_steps(steps, exact=False)
    shortest = int(steps.min())
    if sessions and length.ms < DAY_MS * 0.9:  # a session's first or last bar may be cut short
        whole = steps[~sessions.is_edge(series.at[:-1]) & ~sessions.is_edge(series.at[1:])]
        shortest = int(whole.min()) if len(whole) else length.ms
    if named and named.ms <= length.ms and shortest == named.ms:
        length = named
    elif length.ms > DAY_MS and len(steps) < 4 and steps.max() < 4.5 * DAY_MS and (sessions or named == Length(DAY_MS)):
        length = Length(DAY_MS)  # a few days across a weekend
    if length.ms < DAY_MS or sessions is None:
        _refuse_doubt(series, steps, length, reading)
    return length


def without_false_closes(series: Series) -> Series:
    """Some vendors' close time is that of a bar's last trade or last minute, which would release it early."""
    if "close_at" not in series.values:
        return series
    at, closes = series.at[:_HEAD_BARS], series.values["close_at"][:_HEAD_BARS]
    lengths = whole_lengths(at, closes)
    usual, step = most_common(lengths), int(np.diff(at).min()) if len(at) > 1 else 0
    is_false = step <= DAY_MS and ((lengths == usual).mean() < 0.5 or 0.75 * step < usual < step)
    if (series.values["close_at"] > series.at).mean() > 0.9 and not is_false:
        return series
    return replace(series, values={key: column for key, column in series.values.items() if key != "close_at"})


def _given_length(series: Series, length: Length, reading: Reading) -> Length:
    if len(series.at) > _SUSPECT_RUN and (shortest := int(np.diff(series.at).min())) >= 2 * length.ms:
        reading.warn(
            reading.name(series.origins[0]),
            f"no two bars are less than {duration_text(shortest)} apart, yet each is taken to last {length}. "
            "If they last longer, the agent sees them early: check market.interval.",
        )
    return length


def whole_lengths(opens: Times, closes: Times) -> Times:
    """Vendors end a minute at 59.999 or 59 seconds."""
    stated = closes - opens
    lengths = -(-(stated if np.ptp(stated) else stated[:1]) // SECOND_MS) * SECOND_MS
    lengths[lengths % MINUTE_MS == MINUTE_MS - SECOND_MS] += SECOND_MS
    return np.broadcast_to(lengths, stated.shape)


def _of_steps(steps: Times, *, exact: bool) -> Length:
    usual = most_common(steps[steps > 0] if exact else steps)
    if usual < DAY_MS - HOUR_MS:
        return Length(usual)
    days = most_common((steps + DAY_MS // 2) // DAY_MS)
    if 26 * DAY_MS < (middle := np.median(steps)) < 35 * DAY_MS:  # months differ, so no one step need be common
        days = round(middle / DAY_MS)
    months = round(days * DAY_MS / _MONTH_MS)
    if (
        months
        and abs(days * DAY_MS - months * _MONTH_MS) < 3.5 * DAY_MS
        and not (days == 28 and len(steps) > 1 and np.ptp(steps) == 0)
    ):
        return Length(months * _MONTH_MS, months)
    return Length(WEEK_MS if days in (6, 8) else max(1, days) * DAY_MS)


def _refuse_doubt(series: Series, steps: Times, length: Length, reading: Reading) -> None:
    other = np.flatnonzero(steps != length.ms)
    if not len(other) or length.months:
        return
    name = reading.name(series.origins[0])
    if length.ms < DAY_MS and length.ms % SECOND_MS and 10 * len(other) > len(steps):
        raise InputError(f"{name}: the rows are not evenly spaced, so they may be trades and not bars. {ASK}")
    if len(other) < _SUSPECT_RUN:
        return
    same_again = (np.diff(other) == 1) & (np.diff(steps[other]) == 0) & (steps[other[1:]] > 1.5 * length.ms)
    runs = np.convolve(same_again, np.ones(_SUSPECT_RUN - 1, dtype=int), mode="valid") == _SUSPECT_RUN - 1
    if runs.any():
        row = int(other[runs.argmax()])
        raise InputError(
            f"{reading.place(series.origins[row])}: most bars are {length} apart, but from here they are "
            f"{duration_text(int(steps[row]))} apart, as if two bar lengths were mixed. Keep one length. "
            f'If these are gaps, set market.interval = "{length}".'
        )
