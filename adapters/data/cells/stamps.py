"""A column of times in any spelling, as epoch milliseconds."""

import re
from dataclasses import dataclass
from datetime import timezone

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtape.adapters.data.cells.date_text import parse_clock, parse_day
from backtape.adapters.data.cells.numbers import whole_numbers
from backtape.adapters.data.cells.zones import NO_TIME, checked_zone, fixed_offset, to_utc
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.table import Column, Mask, Table, as_numpy, as_text, cast_or_none, distinct, is_text
from backtape.engine.market.columns import Floats, Times
from backtape.events.errors import InputError
from backtape.events.times import DAY_MS, SECOND_MS, to_iso

_EARLIEST_MS, _LATEST_MS = -5_364_662_400_000, 7_258_118_400_000  # the years 1800 and 2200
_EXCEL_EPOCH_DAYS = 25_569
_EPOCH_RANGES = ((10**8, 10**11, 0), (10**11, 10**14, 1), (10**14, 10**17, 1_000), (10**17, 9 * 10**18, 1_000_000))
_TICKS_A_MS = {"ms": 1, "us": 1_000, "ns": 1_000_000}
_DAY_AND_CLOCK = r"^(?P<day>.*?)(?:[ Tt_,;:]+(?P<clock>\d\d?:\d\d.*|\d{6}.*|\d\d?[ -]?[AaPp][Mm]|\d\d\.\d\d\.\d\d.*))?$"
_NUMERIC = r"^'?(?:\d+(?:[.,]\d+)?(?:[eE]\+?\d+)?|\d{1,3}(?:[^\d:/-]\d{3})+(?:[.,]\d+)?)$"
_ROUNDED = re.compile(r"\d(?:[.,]\d{1,5})?[eE]\+?(?:0?9|1\d)")
_RESPELLINGS = (
    (r"^(.* \d\d?) (\d\d:\d\d:\d\d(?: \S+)?) (\d{4})$", r"\1 \3 \2"),  # Wed Oct 01 10:00:00 +0000 2025
    (r"^(\d{8})[T -](\d\d:?\d\d)", r"\1 \2"),
    (r"^(\d{8} \d\d)(\d\d)(Z?)$", r"\1:\2\3"),
    (r"^(\d{4}-\d\d-\d\d)[T ](\d\d)(Z?)$", r"\1 \2:00\3"),
    (r"^(\d{4}-\d\d-\d\d) (\d\d)-(\d\d)-(\d\d)$", r"\1 \2:\3:\4"),
    (r"^(\d{4}-\d\d)$", r"\1-01"),
    (r"""^(?:'|=")([^"]*)"?$""", r"\1"),
)


@dataclass(frozen=True, slots=True)
class Stamps:
    ms: Times  # UTC where zoned and wall-clock time elsewhere; NO_TIME where unreadable
    zoned: Mask
    dated: Mask  # a date with no time of day


def read_stamps(table: Table, column: int, clock_column: int | None, reading: Reading) -> Stamps:
    cells = table.columns[column]
    _refuse_rounded(table, column)
    stamps = _typed(cells) or _clean_text(cells) or _any_text(table, column, reading)
    if clock_column is not None:
        stamps = _with_clocks(stamps.ms, _clock_text(table.columns[clock_column]))
    ms = stamps.ms
    if len(ms) and not (ms.min() >= _EARLIEST_MS and ms.max() < _LATEST_MS):
        ms = np.where((ms >= _EARLIEST_MS) & (ms < _LATEST_MS), ms, NO_TIME)
    if not stamps.zoned.any() and _all_midnights(ms[:64]) and _all_midnights(ms):
        return Stamps(ms, stamps.zoned, np.ones(len(ms), dtype=bool))
    return Stamps(ms, stamps.zoned, stamps.dated)


def _refuse_rounded(table: Table, column: int) -> None:
    """A spreadsheet saves 1759276800000 as 1.75928E+12, which is hours away."""
    cells = table.columns[column]
    texts = as_text(cells.slice(0, 64)).to_pylist() if is_text(cells) else []
    if (pa.types.is_float32(cells.type) and len(cells)) or (texts and all(map(_ROUNDED.fullmatch, texts))):
        raise InputError(
            f"{table.name}, {table.locate(0)}: the time {table.cell(column, 0)} has lost its last digits. "
            "Export the file again, without saving it from a spreadsheet or as 32-bit numbers."
        )


def _all_midnights(ms: Times) -> bool:
    return bool(((ms % DAY_MS == 0) | (ms == NO_TIME)).all())


def _uniform(ms: Times, *, zoned: bool) -> Stamps:
    return Stamps(ms, np.full(len(ms), zoned), np.zeros(len(ms), dtype=bool))


def _typed(cells: Column) -> Stamps | None:
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("ms"))
    if pa.types.is_timestamp(cells.type):
        ticks, unit = as_numpy(cells.cast(pa.int64()).fill_null(0)), cells.type.unit
        ms = ticks * SECOND_MS if unit == "s" else ticks // _TICKS_A_MS[unit]
        if cells.null_count:
            ms[as_numpy(cells.is_null())] = NO_TIME
        return _uniform(ms, zoned=cells.type.tz is not None)
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return _from_numbers(as_numpy(cells))
    return None


def _clean_text(cells: Column) -> Stamps | None:
    """ISO 8601 throughout, or plain numbers throughout."""
    if not is_text(cells):
        return None
    for target in (pa.int64(), pa.timestamp("us", "UTC"), pa.timestamp("us"), pa.timestamp("ns", "UTC"), pa.float64()):
        if (typed := cast_or_none(cells, target)) is not None and (stamps := _typed(typed)):
            if target == pa.timestamp("us"):
                return Stamps(stamps.ms, stamps.zoned, as_numpy(pc.binary_length(cells).fill_null(0)) == 10)
            return stamps
    return None


def _from_numbers(values: Times | Floats) -> Stamps:
    """The size of a number shows its unit, row by row: one vendor changed from ms to µs in mid-history."""
    known = values[np.isfinite(values)] if values.dtype.kind == "f" else values
    if not len(known):
        return _uniform(np.full(len(values), NO_TIME), zoned=False)
    typical = float(np.median(known[:: max(1, len(known) // 64)]))
    if 10_000 < typical < 80_000:
        seconds = np.round((values - float(_EXCEL_EPOCH_DAYS)) * 86_400)
        return _uniform(_integers(seconds * SECOND_MS, (values > 10_000) & (values < 80_000)), zoned=False)
    if (packed := _packed_digits(values, typical)) is not None:
        return _uniform(packed, zoned=False)
    if values.dtype == np.int64:
        ticks = values.astype(np.int64, copy=False)
        for least, most, ticks_a_ms in _EPOCH_RANGES:
            if least <= typical < most and least <= values.min() and values.max() < most:
                return _uniform(ticks // ticks_a_ms if ticks_a_ms else ticks * SECOND_MS, zoned=True)
    whole = _integers(values, (values >= 1e8) & (values < 9e18))
    ms = np.where(whole < 10**14, whole, np.where(whole < 10**17, whole // 1_000, whole // 1_000_000))
    in_seconds = (whole < 10**11) & (whole != NO_TIME)
    ms[in_seconds] = np.round(values[in_seconds] * float(SECOND_MS))
    return _uniform(ms, zoned=True)


def _integers(values: Times | Floats, valid: Mask) -> Times:
    return np.where(valid, np.where(valid, values, 0).astype(np.int64), NO_TIME)


def _packed_digits(values: Times | Floats, typical: float) -> Times | None:
    """20251001, 202510010930 or 20251001093000."""
    digits = len(str(int(typical)))
    if digits not in (8, 12, 14) or not 1900 <= typical // 10 ** (digits - 4) < 2100:
        return None
    valid = (values >= 10 ** (digits - 1)) & (values < 10**digits)
    padded = np.where(valid, values, 0).astype(np.int64) * 10 ** (14 - digits)
    dates, which = np.unique(padded // 10**6, return_inverse=True)
    days = _day_starts([str(number) for number in dates], "ymd")[which]
    hour, minute, second = padded // 10**4 % 100, padded // 100 % 100, padded % 100
    valid &= (days != NO_TIME) & (hour < 24) & (minute < 60) & (second < 60)
    if digits == 12 and valid.mean() < 0.9:  # epoch milliseconds of 1976 have these digits too
        return None
    return np.where(valid, days + ((hour * 60 + minute) * 60 + second) * SECOND_MS, NO_TIME)


def _any_text(table: Table, column: int, reading: Reading) -> Stamps:
    text = as_text(table.columns[column])
    if clean := _clean_text(text):
        return clean
    numeric = as_numpy(pc.match_substring_regex(text, _NUMERIC))
    sample = text.slice(0, 64).to_pylist() + text.slice(len(text) // 2, 64).to_pylist()
    for pattern, replacement in _RESPELLINGS:
        if any(re.match(pattern, cell[:80]) for cell in sample):
            text = pc.replace_substring_regex(text, pattern, replacement)
    day_text, clock_text = _split(text)
    days, which = distinct(day_text)
    stamps = _with_clocks(_choose_order(table, column, days, which, reading)[which], clock_text)
    if numeric.any():
        numbers = _from_numbers(whole_numbers(text.filter(pa.array(numeric))))
        stamps.ms[numeric], stamps.zoned[numeric], stamps.dated[numeric] = numbers.ms, numbers.zoned, numbers.dated
    return stamps


def _split(text: Column) -> tuple[Column, Column]:
    parts = pc.extract_regex(text, _DAY_AND_CLOCK)
    return pc.struct_field(parts, "day").fill_null(""), pc.struct_field(parts, "clock").fill_null("")


def _day_starts(days: list[str], order: str) -> Times:
    parsed = (parse_day(day, order) for day in days)
    return np.array([NO_TIME if day is None else day * DAY_MS for day in parsed], dtype=np.int64)


def _choose_order(table: Table, column: int, days: list[str], which: np.ndarray, reading: Reading) -> Times:
    """The order that reads the most dates. Two that read as many, differently, need the user's word."""
    if reading.spec.date_order:
        return _day_starts(days, reading.spec.date_order)
    readings = {order: _day_starts(days, order) for order in ("dmy", "mdy", "ymd")}
    most = max(int((starts != NO_TIME).sum()) for starts in readings.values())
    fitting = {order: starts for order, starts in readings.items() if (starts != NO_TIME).sum() == most}
    spans = {order: int(np.ptp(starts[starts != NO_TIME])) if most else 0 for order, starts in fitting.items()}
    if "ymd" in fitting and spans["ymd"] > min(spans.values()):  # 24/10/25, 25/10/25 are days apart, not years
        del fitting["ymd"]
    (order, chosen), *others = fitting.items()
    rival = next((starts for _, starts in others if (starts != chosen).any()), None)
    if rival is None:
        return chosen
    day = int((rival != chosen).argmax())
    if order == "dmy" and re.fullmatch(r"\d\d?\. ?\d\d?\. ?\d{4}\.?", days[day]):
        reading.warn(table.name, "dates with dots were read day first. If they are not, set market.date_order.")
        return chosen
    row = int((which == day).argmax())
    one, other = (to_iso(int(starts[day]))[:10] if starts[day] != NO_TIME else "no date" for starts in (chosen, rival))
    options = " or ".join(f'"{name}"' for name in fitting)
    raise InputError(
        f"{table.name}, {table.locate(row)}: {table.cell(column, row)} is ambiguous: it may be {one} or {other}, and "
        f"no other date shows which part is the day and which the month. Set market.date_order = {options}."
    )


def _clock_text(cells: Column) -> Column:
    """A column of times of day. As numbers they lose their leading zeros: 500 is 05:00, or 00:05:00 beside 93000."""
    if pa.types.is_duration(cells.type):
        cells = (
            cells.cast(pa.duration("ms"), safe=False).cast(pa.int64()).cast(pa.timestamp("ms")).cast(pa.time32("ms"))
        )
    text = as_text(cells)
    digits = pc.utf8_is_digit(text)
    if not pc.any(digits).as_py():
        return text
    longest = pc.max(pc.utf8_length(text.filter(digits))).as_py()
    return pc.if_else(digits, pc.utf8_lpad(text, min(6, longest + longest % 2), "0"), text)


def _with_clocks(day_starts: Times, clock_text: Column) -> Stamps:
    texts, which = distinct(clock_text)
    clocks = [parse_clock(text) if text else (0, "") for text in texts]
    valid = (day_starts != NO_TIME) & np.array([clock is not None for clock in clocks], dtype=bool)[which]
    elapsed = np.array([clock[0] if clock else 0 for clock in clocks], dtype=np.int64)
    ms = np.where(valid, day_starts + elapsed[which], NO_TIME)
    zones = [clock[1] if clock else "" for clock in clocks]
    for zone in dict.fromkeys(filter(None, zones)):
        rows = valid & np.array([name == zone for name in zones], dtype=bool)[which]
        offset = fixed_offset(zone)
        ms[rows] = to_utc(ms[rows], checked_zone(zone, "time") if offset is None else timezone(offset))
    dated = np.array([not text for text in texts], dtype=bool)[which]
    return Stamps(ms, np.array([bool(zone) for zone in zones], dtype=bool)[which], dated)
