"""Finding the table in a grid of cells: past title rows, to a header or to the first row of data."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import pyarrow as pa

from backtape.adapters.data.cells.date_text import looks_like_time
from backtape.adapters.data.cells.file_names import looks_like_symbol
from backtape.adapters.data.cells.meanings import fact_of, meanings_in, plain_name
from backtape.adapters.data.cells.numbers import looks_like_number
from backtape.adapters.data.table import Column, Table
from backtape.events.errors import InputError
from backtape.events.spec import MarketSpec

HEAD_ROWS = 200  # how far down a header is looked for
MAX_COLUMNS = 20_000

Row = Sequence[str]


@dataclass(frozen=True, slots=True)
class Heading:
    score: tuple[int, int]  # higher is more surely a table
    first_row: int  # of data
    width: int
    header: Row
    symbols: Row  # one for each column, under or over a header that repeats for several symbols
    facts: dict[str, str]

    def tables(
        self, name: str, columns: Sequence[Column], locate: Callable[[int], str], ragged: dict[int, int]
    ) -> list[Table]:
        return Table(name, self.header, columns, locate, self.facts, ragged).by_symbol(self.symbols)


def find_heading(head: Sequence[Row], spec: MarketSpec) -> Heading | None:
    rows = [[cell.strip() for cell in row[: MAX_COLUMNS + 1]] for row in head]
    own_names = {plain_name(name) for name in spec.columns.values() if isinstance(name, str)}
    first_data = next((index for index, row in enumerate(rows) if _is_data(row)), len(rows))
    scores = [_header_score(row, own_names) for row in rows]
    best = max(
        range(len(rows)),
        key=lambda index: (scores[index], scores[index] > 0 and "time" in meanings_in(rows[index]), -index),
        default=0,
    )
    for index in range(max(0, first_data - 3), first_data - 1):  # closes alone, whose tickers may be C or V
        is_closes = meanings_in(name for name in rows[index][1:] if len(name) > 1) == {"close"}
        if is_closes and (heading := _under_header(rows, index, (2, 0))).symbols:
            return heading
    if rows and scores[best] >= 2:
        return _under_header(rows, best, (scores[best], 0))
    if first_data == len(rows):
        return _over_dated_text(rows)
    width = max(_filled_width(row) for row in rows[first_data:][:1] + rows[-1:] if _is_data(row))
    first_data = next(i for i, row in enumerate(rows) if _is_data(row) and 2 * _filled_width(row) > width)
    if first_data and _names_columns(above := rows[first_data - 1], width):
        return _under_header(rows, first_data - 1, (0, len(above)))
    return Heading((0, width), first_data, len(rows[first_data]), [], [], _facts(rows[:first_data]))


def _over_dated_text(rows: list[list[str]]) -> Heading | None:
    """News has no numbers. Its header is then the row above the first that has a time."""
    first = next((index for index, row in enumerate(rows) if any(map(looks_like_time, row[:4]))), 0)
    if first and len(rows[first]) == len(rows[first - 1]) and _names_columns(rows[first - 1], len(rows[first])):
        return _under_header(rows, first - 1, (0, len(rows[first])))
    return None


def grid_columns(rows: Iterable[Row], width: int) -> tuple[list[Column], dict[int, int]]:
    """Rows of any length as columns of text, and the rows whose length is wrong."""
    padded, ragged = [], {}
    for index, row in enumerate(rows):
        if len(row) < width:
            ragged[index] = len(row)
        elif len(row) > width and _filled_width(row) > width:
            ragged[index] = _filled_width(row)
        padded.append(row if len(row) == width else [*row[:width], *[""] * (width - len(row))])
    columns = zip(*padded, strict=True) if padded else [()] * width
    return [pa.array(cells, pa.string()) for cells in columns], ragged


def check_width(name: str, width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(f"{name} has more than {MAX_COLUMNS:,} columns. Keep only those that are needed.")


def _filled_width(row: Row) -> int:
    return next((index + 1 for index in reversed(range(len(row))) if row[index].strip()), 0)


def _is_data(row: Row) -> bool:
    times = [index for index, cell in enumerate(row[:4]) if looks_like_time(cell)]
    return bool(times) and any(map(looks_like_number, row[times[0] + 1 : times[0] + 6]))


def _header_score(row: Row, own_names: set[str]) -> int:
    if any(map(looks_like_time, row[:8])):
        return 0
    found = meanings_in(row)
    unnamed_index = len(row) > 1 and not row[0] and bool(found & {"rate", "title", "split", "dividend"})
    return len(found) + unnamed_index + (sum(plain_name(cell) in own_names for cell in row) if own_names else 0)


def _names_columns(row: Row, width: int) -> bool:
    """Names that mean nothing here are still names, unless they only count the columns, as pandas' do."""
    names = [cell for cell in row if cell and not re.fullmatch(r"(?i)(col(umn)?|field|v)?[ _]?\d+", cell)]
    is_named = len(names) >= max(2, width - 1) or (len(row) >= width and "time" in meanings_in(row[:1]))
    return is_named and not any(map(looks_like_time, row))


def _under_header(rows: list[list[str]], index: int, score: tuple[int, int]) -> Heading:
    header, first_row = rows[index], index + 1
    symbols: list[str] = []
    for near in (index + 1, index - 1):
        if 0 <= near < len(rows) and (levels := _two_levels(header, rows[near])):
            (header, symbols), first_row = levels, max(first_row, near + 1)
            if first_row < len(rows) and _filled_width(rows[first_row]) == 1 and meanings_in(rows[first_row][:1]):
                header[0], first_row = rows[first_row][0], first_row + 1
            break
    return Heading(score, first_row, len(header), header, symbols, _facts(rows[:index]))


def _two_levels(header: Row, row: Row) -> tuple[list[str], list[str]] | None:
    """The header and the second row that yfinance and pandas write beside it: Ticker,AAPL,AAPL,AAPL.

    A spreadsheet merges the cells that repeat in the upper of the two, which leaves all but the first blank.
    """
    width = max(_filled_width(header), _filled_width(row))
    is_labelled = bool(row) and plain_name(row[0]) in ("ticker", "tickers", "symbols", "symbol")
    if not row or (row[0] and not is_labelled) or not any(row[1:2]) or not any(header[1:2]):
        return None
    fields, symbols = (_unmerged(cells[1:width], width - 1) for cells in (header, row))
    if not is_labelled and (width < 5 or not all(map(looks_like_symbol, symbols))):  # it may be a row of units
        return None
    repeats = len(set(fields)) < len(fields)
    if (not repeats and (width < 5 or len(set(symbols)) > 1)) or len(set(zip(fields, symbols, strict=True))) < len(
        fields
    ):
        return None
    return ["", *fields], ["", *symbols]


def _unmerged(cells: Row, width: int) -> list[str]:
    filled = [*cells, *[""] * (width - len(cells))]
    for index in range(1, width):
        filled[index] = filled[index] or filled[index - 1]
    return filled


def _facts(titles: Sequence[Row]) -> dict[str, str]:
    facts = {}
    for row in titles:
        match = re.fullmatch(r"[#\s]*([\w ]{2,30}?)\s*[:=\t]\s*(\S{1,40})", "\t".join(filter(None, row))[:100])
        if match and (fact := fact_of(match[1])):
            facts[fact] = match[2]
    return facts
