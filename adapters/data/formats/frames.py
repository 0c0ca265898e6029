"""Tables that arrive typed: DataFrames, Parquet, Feather and Excel workbooks."""

import io
import struct
import warnings
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import pandas as pd
import pyarrow as pa

from backtape.adapters.data.cells.file_names import looks_like_symbol
from backtape.adapters.data.cells.meanings import meanings_in
from backtape.adapters.data.formats.grids import HEAD_ROWS, MAX_COLUMNS, check_width, find_heading, grid_columns
from backtape.adapters.data.formats.sizes import VALUE_BYTES, Allowance, feather_sizes, parquet_sizes, repeated_bytes
from backtape.adapters.data.table import Column, Table, column_of, text_of
from backtape.adapters.extras import require
from backtape.events.errors import InputError, did_you_mean
from backtape.events.spec import MarketSpec


def frame_tables(name: str, content: pd.DataFrame | pd.Series) -> list[Table]:
    """Columns of float64 are shared with the frame, which is never written to."""
    frame = content.to_frame(content.name or "value") if isinstance(content, pd.Series) else content
    check_width(name, frame.shape[1])
    levels = [list(map(str, frame.columns.get_level_values(level))) for level in range(frame.columns.nlevels)]
    levels.sort(key=_field_score, reverse=True)
    header, symbols = levels[0], levels[1] if len(levels) == 2 else []
    columns = [_column(series) for _, series in frame.items()]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        counts_rows = index.name is None and index.dtype.kind in "iu" and not (len(index) and index[0] >= 10**7)
        if not counts_rows:
            header.insert(0, "" if index.name is None else str(index.name))
            columns.insert(0, _column(index))
            symbols = ["", *symbols] if symbols else symbols
    if all(label.isdigit() for label in header):
        header = []
    return Table(name, header, columns, lambda row: f"row {row + 1}").by_symbol(symbols)


def _field_score(names: list[str]) -> tuple[int, int]:
    """Tickers such as C and V are names of columns too, so whole words count first."""
    fields = {"open", "high", "low", "close", "volume", "rate"}
    return sum(len(name) > 3 and bool(meanings_in([name]) & fields) for name in names), len(meanings_in(names) & fields)


def _column(values: Any) -> Column:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = pd.PeriodIndex(values).to_timestamp()
    if values.dtype == "float64":
        return pa.array(values.to_numpy())
    if values.dtype == object:  # Arrow would give naive times among aware ones a zone
        return column_of(values.tolist())
    try:
        column = pa.array(values)
    except (pa.ArrowException, TypeError, ValueError):
        return column_of(values.tolist())
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def arrow_tables(name: str, data: bytes, allowance: Allowance) -> list[Table]:
    import pyarrow.feather
    import pyarrow.parquet

    is_parquet = data.startswith(b"PAR1")
    try:
        for size_bytes in parquet_sizes(data) if is_parquet else feather_sizes(data):
            allowance.spend(size_bytes)
        if is_parquet:
            table = pyarrow.parquet.ParquetFile(pa.BufferReader(data)).read()
        else:
            table = pyarrow.feather.read_table(pa.BufferReader(data))
            allowance.spend(sum(map(repeated_bytes, table.columns)))
        frame = table.to_pandas()
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError, struct.error) as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Download or export it again.") from None
    return frame_tables(name, frame)


def workbook_tables(name: str, data: bytes, spec: MarketSpec, allowance: Allowance) -> list[Table]:
    sheets = _read_sheets(name, data, spec.sheet, allowance)
    tables = []
    for title, numbered in sheets.items():
        heading = find_heading([cells for _, cells in numbered[:HEAD_ROWS]], spec)
        if heading is None:
            continue
        if len(sheets) > 1 and looks_like_symbol(title):
            heading.facts.setdefault("symbol", title)
        body = numbered[heading.first_row :]
        width = max([heading.width] + [len(cells) for _, cells in body if not heading.header])
        allowance.spend(VALUE_BYTES * sum(max(0, width - len(cells)) for _, cells in body))
        columns, _ = grid_columns((cells for _, cells in body), width)  # a sheet's cells cannot shift
        places = [f"sheet {title!r}, row {number}" for number, _ in body]
        tables += heading.tables(name, columns, places.__getitem__, {})
    if not tables:
        raise InputError(f"{name}: no sheet holds a table. Give one a header such as time,open,high,low,close,volume.")
    return tables


def _read_sheets(
    name: str, data: bytes, wanted: str | None, allowance: Allowance
) -> dict[str, list[tuple[int, list[str]]]]:
    openpyxl = require("openpyxl", "excel", f"Reading {name}")
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            if wanted is not None and wanted not in book.sheetnames:
                raise InputError(f"{name} has no sheet {wanted!r}. {did_you_mean(wanted, book.sheetnames)}")
            return {
                sheet.title: list(_sheet_rows(sheet, allowance))
                for sheet in book.worksheets
                if sheet.title == wanted or (wanted is None and sheet.sheet_state == "visible")
            }
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise InputError(f"{name} is not a readable workbook ({error}). Save it again as .xlsx or CSV.") from None


def _sheet_rows(sheet: Any, allowance: Allowance) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some writers record the wrong size, and rows beyond it would be lost
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = ["" if cell.value is None else _cell_text(cell) for cell in row[:MAX_COLUMNS]]
        allowance.spend(VALUE_BYTES * (len(row) + 1) + sum(map(len, cells)))  # many cells can share one long text
        if any(cells):
            yield number, cells


def _cell_text(cell: Any) -> str:
    """A stored fraction gets an exponent, so that 1.234 is not taken for grouped thousands."""
    text = text_of(cell.value)
    if isinstance(cell.value, float) and cell.number_format.endswith("%"):
        return f"{Decimal(text).scaleb(2):.20f}%"
    return f"{text}e0" if isinstance(cell.value, float) and text[-4:-3] == "." and abs(cell.value) < 1_000 else text
