"""Which column holds what: by the user's word, by the header, or by how the numbers behave."""

import re

import numpy as np
import pyarrow as pa

from backtape.adapters.data.cells.meanings import MEANINGS, PRICES, affixed_bars, meaning_of, plain_name
from backtape.adapters.data.cells.numbers import read_numbers
from backtape.adapters.data.cells.samples import TICKER, mostly_matches, mostly_times, sample_of, shows_clock
from backtape.adapters.data.columns.headerless import layout_by_values
from backtape.adapters.data.columns.volumes import base_volume
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.table import Layout, Table, as_text
from backtape.events.errors import InputError, did_you_mean

_CLOCK_LIKE = re.compile(r"\d\d?:\d\d\S*( ?[ap]m)?( \S+)?|\d{1,6}", re.IGNORECASE)
_SERIAL_DATE = re.compile(r"\d{5}([.,]\d+)?")
_PROSE = re.compile(r"(\S+\s+){3}.*", re.DOTALL)
_PAYLOAD = {*PRICES, "rate", "title", "split", "dividend", "capital_gain", "new_shares", "value"}
_CLOCK_NAMES = ("hour", "hhmm", "hhmmss", "timeofday", "minute")


def find_layout(table: Table, reading: Reading) -> Layout:
    chosen = _chosen(table, reading)
    if table.header:
        layout = _by_name(table, chosen, reading)
    else:
        layout = {} if "time" in chosen and len(chosen) > 1 else layout_by_values(table, reading)
    layout |= chosen
    if table.header and not layout.keys() & _PAYLOAD and (title := _prose_column(table, layout)) is not None:
        layout = {meaning: column for meaning, column in layout.items() if column != title} | {"title": title}
        reading.warn(table.name, f"headlines were read from {table.label(title)}. If not, set market.columns.")
    return layout


def _prose_column(table: Table, layout: Layout) -> int | None:
    """The only column that holds sentences."""
    taken = {column for meaning, column in layout.items() if meaning != "summary"}
    found = [index for index in range(min(len(table.columns), 32)) if index not in taken]
    found = [index for index in found if mostly_matches(table, index, _PROSE) and not mostly_times(table, index)]
    return found[0] if len(found) == 1 else None


def kind_of(table: Table, layout: Layout) -> str | None:
    if all(price in layout for price in PRICES):
        return "funding" if rate_column(table, layout) == layout["open"] else "bars"
    if "rate" in layout:
        return "funding"
    if "close" in layout and "title" not in layout and ("volume" in layout or "layout" in table.facts):
        return "bars"
    if layout.keys() & {"split", "dividend", "capital_gain", "new_shares"} or layout.keys() >= {"action", "value"}:
        return "actions"
    return "news" if "title" in layout else "bars" if layout.keys() >= {"time", "close"} else None


def rate_column(table: Table, layout: Layout) -> int | None:
    """freqtrade stores funding as bars, with the rate in `open` and zeros, or the rate again, in the other prices."""
    if "rate" in layout or not all(price in layout for price in PRICES):
        return layout.get("rate")
    rate, *others = read_numbers(sample_of(table), [layout[price] for price in PRICES], ".")
    zeros = all(((other == 0) | np.isnan(other)).all() for other in others) and any((o == 0).any() for o in others)
    repeated = "funding" in table.name.lower() and all((other == rate).all() for other in others)
    return layout["open"] if (zeros or repeated) and not (np.abs(rate) >= 1).any() else None


def require_columns(table: Table, layout: Layout, meanings: tuple[str, ...], kind: str) -> None:
    missing = [meaning for meaning in meanings if meaning not in layout]
    looks = kind_of(table, layout)
    if looks not in (None, kind) and (missing or (kind == "bars" and "rate" not in layout)):
        raise InputError(f"{table.name} holds {looks}, not {kind}. List it under market.{looks} instead.")
    if not missing:
        return
    shown = ", ".join(repr(name[:30]) for name in table.header[:12]) + (", ..." if len(table.header) > 12 else "")
    undated = " Undated news is refused, because it could be shown too early." if kind == "news" else ""
    example = '"NAME"' if table.header else "NUMBER"
    raise InputError(
        f"{table.name}: found no column for {', '.join(missing)} "
        f"{f'among {shown}' if table.header else 'and no header'}.{undated if 'time' in missing else ''} "
        f"Add it, or set market.columns = {{ {missing[0]} = {example} }}."
    )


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


def _by_name(table: Table, chosen: Layout, reading: Reading) -> Layout:
    ranked: dict[str, list[tuple[int, int]]] = {}
    for index, name in enumerate(table.header):
        if index not in chosen.values() and (found := meaning_of(name)):
            ranked.setdefault(found[0], []).append((found[1], index))
    candidates = {meaning: [index for _, index in sorted(found)] for meaning, found in ranked.items()}
    layout = {meaning: columns[0] for meaning, columns in candidates.items() if meaning != "time"}
    if not (layout | chosen).keys() & set(PRICES) and (affixed := affixed_bars(table.header)):
        layout |= affixed
        prices = ", ".join(table.label(affixed[price]) for price in PRICES)
        reading.warn(table.name, f"the prices were read from {prices}. If they are elsewhere, set market.columns.")
    if "adj_close" in layout and not (layout | chosen).keys() & set(PRICES):
        layout["close"] = layout.pop("adj_close")
    for meaning in (*PRICES, "rate"):
        if meaning not in chosen:
            _refuse_twins(table, meaning, sorted(ranked.get(meaning, [])))
    layout |= _time_columns(table, candidates.get("time", []), chosen.get("time"), layout)
    if "T" in table.header and "time" in layout and layout["time"] != (capital := list(table.header).index("T")):
        layout.setdefault("close_time" if mostly_times(table, capital) else "symbol", capital)
    if "symbol" not in layout and "title" not in layout:
        unnamed = [index for index, name in enumerate(table.header) if plain_name(name) in ("", "name")]
        if tickers := [index for index in unnamed if mostly_matches(table, index, TICKER)]:
            layout["symbol"] = tickers[-1]
    if "volume" in candidates and "volume" not in chosen and (layout | chosen).keys() >= set(PRICES):
        layout["volume"] = _volume_column(table, candidates, layout | chosen, reading)
    elif (
        "value" in layout
        and not layout.keys() & {*PRICES, "dividend", "rate", "title"}
        and _values_are_cash(table, layout)
    ):
        layout["dividend"] = layout.pop("value")
    return layout


def _values_are_cash(table: Table, layout: Layout) -> bool:
    about = f"{table.name} {table.facts.get('member', '')}".lower()
    return "split" in layout or ("action" not in layout and "dividend" in about)


def _volume_column(table: Table, candidates: dict[str, list[int]], layout: Layout, reading: Reading) -> int:
    """MetaTrader's <VOL> is all zeros beside <TICKVOL>, and some venues call the value traded its volume."""
    named = candidates["volume"]
    others = [*named, *candidates.get("value", [])]
    if len(others) == 1:
        return named[0]
    low, high, *numbers = read_numbers(sample_of(table), [layout["low"], layout["high"], *others], reading.spec.decimal)
    volumes = dict(zip(others, numbers, strict=True))
    base = base_volume(volumes, low, high)
    return next((index for index in named if (volumes[index] > 0).any()), named[0]) if base is None else base


def _refuse_twins(table: Table, meaning: str, ranked: list[tuple[int, int]]) -> None:
    if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
        one, other = ranked[0][1], ranked[1][1]
        if as_text(table.columns[one]).to_pylist() != as_text(table.columns[other]).to_pylist():
            raise InputError(
                f"{table.name}: columns {one + 1} and {other + 1} ({table.label(one)}, {table.label(other)}) both "
                f"hold the {meaning}, and they differ. Remove one, or set market.columns = {{ {meaning} = {one + 1} }}"
                ", which reads that one alone. If they are of different symbols, name each like AAPL.Close."
            )


def _time_columns(table: Table, named: list[int], chosen: int | None, layout: Layout) -> Layout:
    full = [index for index in named if mostly_times(table, index)] if chosen is None else [chosen]
    if not full and "close_time" not in layout:
        # An id is a time only beside prices: a headline's may be any large number.
        vague = re.compile(r"|index|unnamed\d+|level0" + ("|id|ticks?" if "open" in layout else ""))
        full = [
            i for i, name in enumerate(table.header) if vague.fullmatch(plain_name(name)) and mostly_times(table, i)
        ]
    full = full or sorted(named, key=lambda index: not mostly_matches(table, index, _SERIAL_DATE))
    if not full:
        return {}
    time = next((index for index in full if len(full) == 1 or shows_clock(table, index)), full[0])
    others = named + [index for index, name in enumerate(table.header) if plain_name(name) in _CLOCK_NAMES]
    clocks = [index for index in others if index != time and _is_clock(table, index)]
    return {"time": time, "clock": clocks[0]} if clocks and not shows_clock(table, time) else {"time": time}


def _is_clock(table: Table, column: int) -> bool:
    return bool(pa.types.is_duration(table.columns[column].type)) or mostly_matches(table, column, _CLOCK_LIKE)
