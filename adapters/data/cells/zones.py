"""Time zones by name, and moving between their wall clocks and UTC. The host's zone is never consulted."""

import re
from contextlib import suppress
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from backtape.engine.market.columns import Times
from backtape.events.errors import InputError, did_you_mean

NO_TIME = np.iinfo(np.int64).min

_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([-+\u2212])(\d{1,2})(?::?([0-5]\d))?", re.IGNORECASE)
_HOST_ZONES = {"localtime", "posixrules"}
# Abbreviations that mean one offset everywhere. CST, IST and BST do not.
_HOURS = {"Z": 0, "UTC": 0, "UT": 0, "GMT": 0, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8}
_HOURS |= {"PDT": -7, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9}
_REGIONS = {"ET": "America/New_York", "CT": "America/Chicago", "PT": "America/Los_Angeles"}


def fixed_offset(name: str) -> timedelta | None:
    """The offset that the end of a time stamp names: Z, +09:00, GMT-5 or EDT."""
    if name.upper() in _HOURS:
        return timedelta(hours=_HOURS[name.upper()])
    match = _OFFSET.fullmatch(name)
    if match is None or int(match[2]) > 14:
        return None
    return timedelta(hours=int(match[2]), minutes=int(match[3] or 0)) * (1 if match[1] == "+" else -1)


def find_zone(name: str) -> tzinfo | None:
    name = name.strip()
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if name.lower() not in _HOST_ZONES and re.fullmatch(r"[A-Za-z][\w+/-]{1,40}", name):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(_REGIONS.get(name, name))
    offset = fixed_offset(name)
    return None if offset is None else timezone(offset)


def checked_zone(name: str, place: str) -> tzinfo:
    if zone := find_zone(name):
        return zone
    known = available_timezones() - _HOST_ZONES
    if spelled := next((key for key in sorted(known) if key.lower() == name.strip().lower()), None):
        return ZoneInfo(spelled)
    hint = did_you_mean(name, known)
    raise InputError(
        f'{place}: {name!r} is not a time zone. Write it like "America/New_York", "UTC" or "+02:00".'
        + (f" {hint}" if hint.startswith("Did") else "")
    )


def to_utc(wall: Times, zone: tzinfo, *, earlier: bool = False, skip_forward: bool = False) -> Times:
    """A time that the clocks skip gives NO_TIME, and one that they repeat gives its later instant."""
    if zone is UTC:
        return wall
    local = pd.DatetimeIndex(wall.view("datetime64[ms]")).tz_localize(
        zone, ambiguous=np.full(len(wall), earlier), nonexistent="shift_forward" if skip_forward else "NaT"
    )
    return local.tz_convert(None).to_numpy("datetime64[ms]").view(np.int64)


def to_wall(at: Times, zone: tzinfo) -> Times:
    if zone is UTC:
        return at
    local = pd.DatetimeIndex(at.view("datetime64[ms]")).tz_localize(UTC).tz_convert(zone)
    return local.tz_localize(None).to_numpy("datetime64[ms]").view(np.int64)
