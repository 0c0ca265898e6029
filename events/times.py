"""Times are UTC epoch milliseconds in events, and aware datetimes or text at the edges."""

import re
from datetime import UTC, date, datetime, time, timedelta
from numbers import Integral

from backtape.events.errors import InputError

SECOND_MS = 1_000
MINUTE_MS = 60 * SECOND_MS
HOUR_MS = 60 * MINUTE_MS
DAY_MS = 24 * HOUR_MS
WEEK_MS = 7 * DAY_MS

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_EARLIEST_MS, _LATEST_MS = -5 * 10**13, 10**14  # the years 385 and 5138, well inside what a datetime can show
_UNIT_MS = {"w": WEEK_MS, "d": DAY_MS, "h": HOUR_MS, "m": MINUTE_MS, "s": SECOND_MS, "ms": 1}
_DURATION = re.compile(r"\s*([0-9]{1,9})\s*(ms|s|m|h|d|w)\s*")

Moment = datetime | date | str | int


def to_datetime(at: int) -> datetime:
    return _EPOCH + at * _MILLISECOND


def to_iso(at: int) -> str:
    return to_datetime(at).isoformat(timespec="milliseconds" if at % SECOND_MS else "seconds").replace("+00:00", "Z")


def to_ms(moment: Moment, place: str = "time") -> int:
    """Epoch milliseconds. A time without a zone is UTC, never the host's; a bare date is its midnight."""
    if isinstance(moment, str):
        text = moment.strip()
        try:
            moment = int(text) if text.isdigit() and len(text) > 10 else datetime.fromisoformat(text)
        except ValueError:
            raise InputError(f"{place}: {text!r} is not a time. Write it like 2025-10-10T21:00:00Z.") from None
    if isinstance(moment, Integral):
        at = int(moment)
    elif isinstance(moment, date) and moment == moment:  # pandas' NaT does not equal itself
        exact = moment if isinstance(moment, datetime) else datetime.combine(moment, time())
        at = (exact.replace(tzinfo=exact.tzinfo or UTC) - _EPOCH) // _MILLISECOND
    else:
        raise InputError(f"{place}: {moment!r} is not a time. Write it like 2025-10-10T21:00:00Z.")
    if not _EARLIEST_MS <= at <= _LATEST_MS:
        raise InputError(f"{place}: {moment} is out of range. Give epoch milliseconds, or an ISO time.")
    return at


def duration_ms(text: str, place: str = "duration") -> int:
    match = _DURATION.fullmatch(text) if isinstance(text, str) else None
    if match is None:
        raise InputError(f'{place}: {text!r} is not a duration. Write it like "30s", "5m", "4h", "1d" or "1w".')
    return int(match[1]) * _UNIT_MS[match[2]]


def duration_text(length_ms: int) -> str:
    """The inverse of `duration_ms`, in the largest unit that divides the length."""
    unit = next(unit for unit, size in _UNIT_MS.items() if length_ms % size == 0) if length_ms else "s"
    return f"{length_ms // _UNIT_MS[unit]}{unit}"
