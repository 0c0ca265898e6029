"""Which column holds what: by the user's word, by the header, or by how the numbers behave."""

import re
from itertools import permutations

import numpy as np
import pyarrow as pa

from backtape.adapters.data.date_text import looks_like_time
from backtape.adapters.data.meanings import MEANINGS, PRICES, meaning_of, plain_name
from backtape.adapters.data.numbers import looks_like_number, read_numbers
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.stamps import read_stamps
from backtape.adapters.data.table import Table, as_text, blank_cells
from backtape.engine.market_data import Floats
from backtape.events.errors import InputError, did_you_mean

Layout = dict[str, int]  # a meaning, or "clock" for the time of day beside a date, to its column

_SAMPLE_ROWS = 1_000
_CLOCK_LIKE = re.compile(r"\d\d?:\d\d\S*( ?[ap]m)?( \S+)?|\d{1,6}", re.IGNORECASE)
_CLOCK_NAMES = ("hour", "hhmm", "hhmmss", "timeofday", "minute")


def find_layout(table: Table, reading: Reading) -> Layout:
    chosen = _chosen(table, reading)
    if table.header:
        layout = _by_name(table, set(chosen.values()), chosen)
    else:
        layout = {} if "time" in chosen and len(chosen) > 1 else _by_values(table, reading)
    return layout | chosen


def kind_of(table: Table, layout: Layout) -> str | None:
    if all(price in layout for price in PRICES):
        return "funding" if rate_column(table, layout) == layout["open"] else "bars"
    if "rate" in layout:
        return "funding"
    if layout.keys() & {"split", "dividend"} or layout.keys() >= {"action", "value"}:
        return "actions"
    return "news" if "title" in layout else None


def rate_column(table: Table, layout: Layout) -> int | None:
    """freqtrade stores funding as bars, with the rate in `open` and zeros, or the rate again, in the other prices."""
    if "rate" in layout or not all(price in layout for price in PRICES):
        return layout.get("rate")
    rate, *others = read_numbers(_sample(table), [layout[price] for price in PRICES], ".")
    zeros = all(((other == 0) | np.isnan(other)).all() for other in others) and any((o == 0).any() for o in others)
    repeated = "funding" in table.name.lower() and all((other == rate).all() for other in others)
    return layout["open"] if (zeros or repeated) and not (np.abs(rate) >= 1).any() else None


def require_columns(table: Table, layout: Layout, meanings: tuple[str, ...], kind: str) -> None:
    missing = [meaning for meaning in meanings if meaning not in layout]
    if not missing:
        return
    looks = kind_of(table, layout)
    if looks not in (None, kind):
        raise InputError(f"{table.name} holds {looks}, not {kind}. List it under market.{looks} instead.")
    shown = ", ".join(repr(name[:30]) for name in table.header[:12]) + (", ..." if len(table.header) > 12 else "")
    undated = " Undated news is refused, because it could be shown too early." if kind == "news" else ""
    raise InputError(
        f"{table.name}: found no column for {', '.join(missing)} "
        f"{f'among {shown}' if table.header else 'and no header'}.{undated if 'time' in missing else ''} "
        f'Add it, or name it with market.columns = {{ {missing[0]} = "NAME" }} (--column {missing[0]}=NAME).'
    )


def _sample(table: Table, rows: int = _SAMPLE_ROWS) -> Table:
    return Table(table.name, table.header, [column.slice(0, rows) for column in table.columns], table.locate)


def _mostly(table: Table, column: int, test: "re.Pattern[str] | None" = None) -> bool:
    """Whether most of the first cells are times, or match the pattern."""
    cells = table.columns[column]
    if test is None and (pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type)):
        return True
    texts = [text for text in as_text(cells.slice(0, 20)).to_pylist() if text]
    return 2 * sum(bool(test.fullmatch(text)) if test else looks_like_time(text) for text in texts) > len(texts)


def _chosen(table: Table, reading: Reading) -> Layout:
    """One mapping serves all of a spec's files, so a name that this file lacks is passed over."""
    layout, names = {}, [plain_name(name) for name in table.header]
    for meaning, column in reading.spec.columns.items():
        if meaning not in (*MEANINGS, "clock"):
            raise InputError(f"market.columns: {meaning!r} is not a meaning. {did_you_mean(meaning, MEANINGS)}")
        if isinstance(column, int):
            if 1 <= column <= len(table.columns):
                layout[meaning] = column - 1
        elif column in table.header:
            layout[meaning] = list(table.header).index(column)
        elif plain_name(column) in names:
            layout[meaning] = names.index(plain_name(column))
    reading.columns_found.update(layout)
    return layout


def _by_name(table: Table, taken: set[int], chosen: Layout) -> Layout:
    ranked: dict[str, list[tuple[int, int]]] = {}
    for index, name in enumerate(table.header):
        if index not in taken and (found := meaning_of(name)):
            ranked.setdefault(found[0], []).append((found[1], index))
    candidates = {meaning: [index for _, index in sorted(found)] for meaning, found in ranked.items()}
    layout = {meaning: columns[0] for meaning, columns in candidates.items() if meaning != "time"}
    for meaning in (*PRICES, "rate"):
        if meaning not in chosen:
            _refuse_twins(table, meaning, sorted(ranked.get(meaning, [])))
    if len(volumes := candidates.get("volume", [])) > 1:  # MetaTrader's <VOL> is all zeros beside <TICKVOL>
        filled = (index for index in volumes if not _all_zero(table, index))
        layout["volume"] = next(filled, volumes[0])
    times = candidates.get("time", [])
    layout |= _time_columns(table, times, chosen.get("time"), has_close_time="close_time" in layout)
    if "T" in table.header and "time" in layout and layout["time"] != (capital := list(table.header).index("T")):
        layout.setdefault("close_time" if _mostly(table, capital) else "symbol", capital)
    if "symbol" not in layout and "title" not in layout:
        unnamed = [i for i, name in enumerate(table.header) if plain_name(name) in ("", "name")]
        layout |= {"symbol": index for index in unnamed if _mostly(table, index, re.compile(r"[A-Z^][\w./:=-]*"))}
    return layout


def _all_zero(table: Table, column: int) -> bool:
    return not re.search("[1-9]", "".join(as_text(table.columns[column].slice(0, _SAMPLE_ROWS)).to_pylist()))


def _refuse_twins(table: Table, meaning: str, ranked: list[tuple[int, int]]) -> None:
    if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
        one, other = ranked[0][1], ranked[1][1]
        if not as_text(table.columns[one]).equals(as_text(table.columns[other])):
            raise InputError(
                f"{table.name}: columns {one + 1} and {other + 1} ({table.label(one)}, {table.label(other)}) both hold "
                f"the {meaning}, and they differ. Remove one, or choose with market.columns = {{ {meaning} = {one + 1} }}."
            )


def _time_columns(table: Table, named: list[int], chosen: int | None, *, has_close_time: bool) -> Layout:
    full = [index for index in named if _mostly(table, index)] if chosen is None else [chosen]
    if not full and not has_close_time:
        unnamed = [i for i, name in enumerate(table.header) if re.fullmatch(r"|index|unnamed\d+", plain_name(name))]
        full = [index for index in unnamed if _mostly(table, index)]
    full = full or sorted(named, key=lambda index: not _mostly(table, index, re.compile(r"\d{5}([.,]\d+)?")))
    if not full:
        return {}
    time = next((index for index in full if _shows_clock(table, index)), full[0])
    others = named + [i for i, name in enumerate(table.header) if plain_name(name) in _CLOCK_NAMES]
    clocks = [index for index in others if index != time and _is_clock(table, index)]
    return {"time": time, "clock": clocks[0]} if clocks and not _shows_clock(table, time) else {"time": time}


def _shows_clock(table: Table, column: int) -> bool:
    texts = as_text(table.columns[column].slice(0, 20)).to_pylist()
    return any(re.search(r"\d{9}|\d:\d\d", re.sub(r"[ T]00:00(:00(\.0+)?)?$", "", text)) for text in texts)


def _is_clock(table: Table, column: int) -> bool:
    return bool(pa.types.is_duration(table.columns[column].type)) or _mostly(table, column, _CLOCK_LIKE)


def _by_values(table: Table, reading: Reading) -> Layout:
    sample = _sample(table)
    filled = [index for index, column in enumerate(sample.columns[:32]) if not blank_cells(column).all()]
    time = next((index for index in filled if _mostly(table, index)), None)
    if time is None:
        return {}
    layout, rest = {"time": time}, [index for index in filled if index > time]
    if rest and not _shows_clock(table, time) and _mostly(table, rest[0], re.compile(r"\d\d?:\d\d.*")):
        layout["clock"] = rest.pop(0)
    for index in filled:
        if index not in layout.values() and _mostly(table, index, re.compile(r"(?!(?i:true|false)$)[A-Z^][\w./:=-]*")):
            layout.setdefault("symbol", index)
    if (close_time := _close_time_column(sample, time, rest, reading)) is not None:
        layout["close_time"] = close_time
    first_cells = {index: as_text(sample.columns[index].slice(0, 20)).to_pylist() for index in rest}
    rest = [i for i in rest if i not in layout.values() and any(map(looks_like_number, first_cells[i]))]
    if len(rest) == 1:
        layout["rate"] = rest[0]
    elif len(rest) >= 4:
        numbers = read_numbers(sample, rest, reading.spec.decimal)
        order = np.argsort(
            read_stamps(_sample(table, 50_000), time, layout.get("clock"), Reading(reading.spec)).ms[:_SAMPLE_ROWS],
            kind="stable",
        )
        layout |= {meaning: rest[index] for meaning, index in _bar_columns([n[order] for n in numbers]).items()}
    if "close_time" not in layout:
        found = ", ".join(f"{index + 1} {meaning}" for meaning, index in sorted(layout.items(), key=lambda p: p[1]))
        reading.warn(table.name, f"no header, so the columns were read as {found}. If not, set market.columns.")
    return layout


def _close_time_column(sample: Table, time: int, candidates: list[int], reading: Reading) -> int | None:
    for index in candidates:
        if _mostly(sample, index):
            starts, ends = (read_stamps(sample, column, None, Reading(reading.spec)).ms for column in (time, index))
            lengths = ends - starts
            if ((lengths > 0) & (lengths <= 31 * 86_400_000) & ((lengths + 1) % 1_000 <= 1)).mean() > 0.9:
                return index
    return None


def _bar_columns(numbers: list[Floats]) -> Layout:
    """The high bounds the others from above and the low from below, and each open lies near the close before it."""
    orders = [
        tuple(start + index for index in order)
        for start in range(min(3, len(numbers) - 3))
        for order in permutations(range(4))
    ]
    fits = {
        order: _share_of_sound_bars(*(numbers[index] for index in order)) for order in orders if order[0] < order[3]
    }
    usual, best = (0, 1, 2, 3), max(fits, key=fits.__getitem__)
    first, high, low, last = best if fits[best] > 0.9 and fits[best] > fits[usual] + 0.1 else usual
    forward, backward = (np.nansum(np.abs(numbers[a][1:] - numbers[b][:-1])) for a, b in ((first, last), (last, first)))
    if len(numbers[0]) >= 5 and 4 * backward < forward and (first, high, low, last) != usual:
        first, last = last, first
    layout = {"open": first, "high": high, "low": low, "close": last}
    rest = list(range(max(layout.values()) + 1, len(numbers)))
    if len(rest) > 1:  # an average price or an adjusted close may come before the volume
        ratio = numbers[rest[0]] / np.where(numbers[last] > 0, numbers[last], np.nan)
        if (
            len(ratio) >= 3
            and (np.abs(np.diff(ratio)) < 0.1 * ratio[1:]).mean() > 0.9
            and np.nanmax(ratio) < 1.2
            and np.ptp(numbers[rest[0]]) > 0
        ):
            rest.pop(0)
    return layout | ({"volume": rest[0]} if rest else {})


def _share_of_sound_bars(first: Floats, high: Floats, low: Floats, last: Floats) -> float:
    sound = (low <= np.minimum(first, last)) & (np.maximum(first, last) <= high) & (high < 3 * low)
    return float(sound.mean())
