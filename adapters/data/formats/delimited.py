"""CSV and its relatives. Arrow reads a well-formed file; Python's reader takes the rest, and finds line numbers."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import pyarrow as pa

from backtape.adapters.data.formats.clean_csv import arrow_columns, plain_columns
from backtape.adapters.data.formats.grids import HEAD_ROWS, Heading, check_width, find_heading, grid_columns
from backtape.adapters.data.table import Column, Table
from backtape.adapters.text_files import MEBIBYTE
from backtape.events.errors import InputError
from backtape.events.spec import MarketSpec

MAX_LINE_BYTES = MEBIBYTE
_SEPARATORS = ",;\t| "


def delimited_tables(name: str, data: bytes, spec: MarketSpec) -> list[Table]:
    """`data` is UTF-8."""
    if re.search(rb"\r[^\n]", data[:65_536]):
        data = re.sub(rb"\r+\n?", b"\n", data)
    _check_line_lengths(name, data)
    separator, heading, first_line = _survey(name, data, spec)
    check_width(name, heading.width)

    def records() -> Iterator[tuple[int, list[str]]]:
        return islice(_records(name, data, separator), heading.first_row, None)

    def locate(row: int) -> str:
        return f"line {next(islice(records(), row, None))[0]}"

    heading.facts["separator"] = separator
    ragged: dict[int, int] = {}
    columns = _read_fast(data, separator, heading.width, first_line, spec)
    if columns is None:
        columns, ragged = grid_columns((cells for _, cells in records()), heading.width)
    return heading.tables(name, columns, locate, ragged)


def _check_line_lengths(name: str, data: bytes) -> None:
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        end = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            line = data.count(b"\n", 0, start) + 1
            raise InputError(f"{name}, line {line}: the line is longer than 1 MiB. Check that the file is a table.")
        start = end + 1


def _records(name: str, data: bytes, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the line that it starts on."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    reader = csv.reader(
        map(str.strip, lines) if separator == " " else lines, delimiter=separator, skipinitialspace=True
    )
    line = 1
    try:
        for cells in reader:
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}. Check the row for a quote that is never closed.") from None


def _survey(name: str, data: bytes, spec: MarketSpec) -> tuple[str, Heading, int]:
    """The separator under which the top of the file looks most like a table, and the first line of data."""
    best: tuple[str, Heading, int] | None = None
    failure = None
    for separator in _SEPARATORS:
        if separator.encode() not in data[:MAX_LINE_BYTES] or (separator == " " and best and _is_settled(best[1])):
            continue
        try:
            head = _head(_records(name, data, separator))
        except InputError as error:
            failure = failure or error
            continue
        heading = find_heading([cells for _, cells in head], spec)
        if heading and (best is None or (heading.score, bool(heading.header)) > (best[1].score, bool(best[1].header))):
            best = separator, heading, head[heading.first_row][0] if heading.first_row < len(head) else 0
            if heading.score >= (5, 0):
                break
    if best is None:
        start = data[:200].decode(errors="replace").strip().split("\n")[0][:60]
        raise failure or InputError(
            f"{name}: found no header and no rows of times and numbers; it starts {start!r}. "
            "Give it a header such as time,open,high,low,close,volume, or name its columns in market.columns."
        )
    return best


def _is_settled(heading: Heading) -> bool:
    """Prose that is split at its spaces can pass for a wide table, or for a header."""
    return heading.score >= (0, 5) or (heading.width > 1 and bool(heading.header))


def _head(records: Iterator[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    head, size = [], 0
    for record in islice(records, HEAD_ROWS):
        head.append(record)
        size += len(record[1])
        if size > 1_000 and len(head) > 8:
            break
    return head


def _read_fast(data: bytes, separator: str, width: int, first_line: int, spec: MarketSpec) -> list[Column] | None:
    if separator == " " or not first_line:
        return None
    start = 0
    for _ in range(first_line - 1):
        start = data.find(b"\n", start) + 1
    quoted = data.find(b'"', start) >= 0
    if quoted and data.find(f'{separator} "'.encode(), start) >= 0:
        return None
    if separator == "," and not quoted and spec.decimal != ",":  # no cell can hold a decimal comma
        with suppress(pa.ArrowInvalid):
            return plain_columns(data, start, width)
    with suppress(pa.ArrowInvalid):
        return arrow_columns(memoryview(data)[start:], [pa.string()] * width, separator, quoted=quoted)
    return None
