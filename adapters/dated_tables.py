"""The `[market.data.NAME]` tables: any columns, and for each row the time from which it was known."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, tzinfo
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from backtape.adapters.data.cells.meanings import plain_name
from backtape.adapters.data.cells.numbers import read_numbers
from backtape.adapters.data.cells.zones import NO_TIME, checked_zone, to_utc
from backtape.adapters.data.formats.files import read_tables
from backtape.adapters.data.reading import Reading, count
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.series import same_asset
from backtape.adapters.data.sessions import sessions_around
from backtape.adapters.data.sources import sources_in
from backtape.adapters.data.table import Table, as_text, blank_cells, distinct
from backtape.engine.market.columns import Times
from backtape.events.errors import InputError, did_you_mean
from backtape.events.spec import MarketSpec, TableSpec
from backtape.events.ticks import TableRow
from backtape.events.times import DAY_MS, duration_ms

MAX_COLUMNS = 1_000
MAX_TEXT_CHARACTERS = 10_000
_SYMBOL_COLUMNS = ("symbol", "ticker", "pair", "instrument", "asset", "coin")
_SUSPECT_MIDNIGHTS = 10
_WHOLE = re.compile(r"[-+]?\d{1,18}")
_CODE = re.compile(r"0\d+|\d{19,}")  # such as 005930, which as a number would lose digits
_TRUTHS = {"true": True, "false": False}


def load_tables(spec: MarketSpec, symbols: Sequence[str], reading: Reading) -> list[TableRow]:
    """In the order that they became known. Rows of one moment keep their file's order, so the last one stands."""
    rows = [row for name in sorted(spec.data) for row in _TableReader(name, spec, symbols, reading).rows()]
    return sorted(rows, key=attrgetter("known_at"))


def read_tables_alone(spec: MarketSpec, symbols: Sequence[str]) -> tuple[list[TableRow], list[str]]:
    """With their warnings, for a paper run that has no files of bars."""
    reading = Reading(spec)
    return load_tables(spec, symbols, reading), reading.warnings()


class _TableReader:
    def __init__(self, name: str, market: MarketSpec, symbols: Sequence[str], reading: Reading) -> None:
        self._name, self._place = name, f"market.data.{name}"
        self._market, self._symbols, self._reading = market, symbols, reading
        self._spec: TableSpec = market.data[name]
        self._delay_ms = duration_ms(self._spec.delay, f"{self._place}.delay")

    def rows(self) -> list[TableRow]:
        sources = sources_in(self._spec.source, f"{self._place}.source")
        if not sources:
            raise InputError(f'{self._place}.source is missing. Name a file, such as source = "{self._name}.csv".')
        found = [
            row
            for source in sources
            for table in read_tables(source, self._reading)
            for row in self._read(table, source.symbol)
        ]
        unique = list({msgspec.json.encode(row): row for row in reversed(found)}.values())[::-1]
        if len(unique) < len(found):
            self._reading.warn(self._place, f"collapsed {count(len(found) - len(unique), 'identical duplicate row')}.")
        if not unique:
            self._reading.warn(self._place, "has no rows, so ctx.data will give None.")
        return self._about_the_run(unique)

    def _read(self, table: Table, listed: str | None) -> Iterator[TableRow]:
        if len(table.columns) > MAX_COLUMNS:
            raise InputError(f"{table.name} has {len(table.columns):,} columns. Keep at most {MAX_COLUMNS:,}.")
        time = self._time_column(table)
        plain = [plain_name(name) for name in table.header]
        symbol = next((plain.index(name) for name in _SYMBOL_COLUMNS if name in plain), None)
        others = {
            name or f"column_{index + 1}": index
            for index, name in enumerate(table.header)
            if index not in (time, symbol)
        }
        if len(others) < len(table.header) - len({time, symbol} - {None}) or "known_at" in others:
            names = [*table.header, *others.keys() & {"known_at"}]
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"{table.name}: the agent would get two columns called {twice!r}. Rename one.")
        if not len(table):
            return
        rows = Rows(table, {"time": time} | {f"#{index}": index for index in range(len(table.columns))}, self._reading)
        known_at = (self._known_at(rows) + self._delay_ms).tolist()
        about = [listed or ""] * len(table) if symbol is None else _texts(table, symbol)
        if listed and symbol is not None:  # the key picks its rows out, or renames the only symbol
            held = sorted(set(filter(None, about)))
            own = held[0] if len(held) == 1 else same_asset(listed, held)
            rows.drop(np.array([each not in ("", own) for each in about]))
            about = [listed] * len(table)
        columns = {name: _values(table, index, self._market.decimal) for name, index in others.items()}
        for row in np.flatnonzero(rows.kept).tolist():
            values = {name: each[row] for name, each in columns.items()}
            yield TableRow(self._name, known_at[row], values, about[row], self._delay_ms)

    def _time_column(self, table: Table) -> int:
        wanted, header = self._spec.known_at, list(table.header)
        for names, name in ((header, wanted), (list(map(plain_name, header)), plain_name(wanted))):
            if name in names:
                return names.index(name)
        columns = f"Its columns are {', '.join(map(repr, header[:12]))}." if header else "It has no header."
        raise InputError(
            f"{table.name} has no column {wanted!r}, which would say when each row became known. {columns} Set "
            f"{self._place}.known_at to the time of publication, not to the period that a row is about."
        )

    def _known_at(self, rows: Rows) -> Times:
        """Every doubt falls on the later side: a date is held to the end of its day."""
        table = rows.table
        blank = np.array([blank_cells(column) for column in table.columns])
        rows.drop(np.logical_and.reduce(blank))
        rows.reject(
            blank[rows.layout["time"]], lambda _: "the row has no date, so it could be shown too early", "Add it"
        )
        stamps = rows.stamps("time", tuple(key for key in rows.layout if key != "time"))
        known = rows.kept & (stamps.ms != NO_TIME)
        if known.sum() >= _SUSPECT_MIDNIGHTS and not (stamps.ms[known] % DAY_MS).any() and stamps.zoned.any():
            self._reading.warn(table.name, "every time is midnight in UTC, so each was held to the end of that day.")
            return np.where(known, stamps.ms + DAY_MS, 0)
        stamps = replace(stamps, ms=np.where(known, stamps.ms + DAY_MS * stamps.dated, 0))
        naive, at = known & ~stamps.zoned, stamps.ms.copy()
        if naive.any():
            zone = self._zone(table, at[naive], warns=not stamps.dated[naive].all())
            at[naive] = to_utc(at[naive], zone, skip_forward=True)
        return at

    def _zone(self, table: Table, walls: Times, warns: bool) -> tzinfo:
        if self._spec.timezone:
            return checked_zone(self._spec.timezone, f"{self._place}.timezone")
        zone: tzinfo = UTC
        if sessions := sessions_around(self._market.calendar, walls):
            zone = sessions.zone
        elif self._market.timezone:
            zone = checked_zone(self._market.timezone, "market.timezone")
        if warns:
            self._reading.warn(
                table.name, f"times name no zone, so they were read as {zone}. If not, set {self._place}.timezone."
            )
        return zone

    def _about_the_run(self, rows: list[TableRow]) -> list[TableRow]:
        """Under the run's spelling of each symbol. Rows about other symbols are left out."""
        named = sorted({row.symbol for row in rows} - {""})
        owners = {"": ""} | {name: own for name in named if (own := same_asset(name, self._symbols))}
        if named and len(owners) == 1:
            raise InputError(
                f"{self._place}: its rows are about {', '.join(map(repr, named[:5]))}, and none of these has bars. "
                f"{did_you_mean(named[0], self._symbols)} Spell the symbols as the bars do, or for rows about the "
                "whole market rename that column."
            )
        if others := [name for name in named if name not in owners]:
            text = f"the rows of {count(len(others), 'symbol')} without bars were left out, the first {others[0]!r}."
            self._reading.warn(self._place, text)
        return [msgspec.structs.replace(row, symbol=owners[row.symbol]) for row in rows if row.symbol in owners]


def _texts(table: Table, column: int) -> list[str]:
    texts: list[str] = as_text(table.columns[column]).to_pylist()
    return texts


def _values(table: Table, column: int, decimal: str | None) -> list[Any]:
    """Numbers if every cell that is not blank is one, and likewise truth values. Otherwise text. A blank is None."""
    cells = table.columns[column]
    blank = blank_cells(cells)
    texts, which = distinct(as_text(cells))
    filled = [texts[index] for index in np.unique(which[~blank]).tolist()]
    values: list[Any]
    if all(text.lower() in _TRUTHS for text in filled):
        values = [_TRUTHS.get(texts[index].lower()) for index in which.tolist()]
    elif any(map(_CODE.fullmatch, filled)) or pa.types.is_temporal(cells.type):
        values = [texts[index] for index in which.tolist()]
    elif all(map(_WHOLE.fullmatch, filled)) and not pa.types.is_floating(cells.type):
        values = [None if is_blank else int(texts[index]) for index, is_blank in zip(which, blank, strict=True)]
    elif (np.isnan(numbers := read_numbers(table, [column], decimal)[0]) <= blank).all():
        values = [number if math.isfinite(number) else None for number in numbers.tolist()]
    else:  # "NA" and "none" may be words here
        return [texts[index][:MAX_TEXT_CHARACTERS] or None for index in which.tolist()]
    return [None if is_blank else value for value, is_blank in zip(values, blank.tolist(), strict=True)]
