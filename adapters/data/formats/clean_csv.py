"""The quick path: well-formed CSV, read by Arrow. Anything else raises ArrowInvalid."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from backtape.adapters.data.table import Column, as_numpy
from backtape.adapters.text_files import MEBIBYTE
from backtape.engine.market.columns import Floats

_BLOCK_BYTES = 2 * MEBIBYTE  # longer than any line
_TYPING_BYTES = 4_096
_EPOCH = re.compile(rb"[1-9]\d{8,18}")
_DECIMAL = re.compile(rb"-?(0|[1-9]\d*)(\.\d+)?")


def arrow_columns(
    text: memoryview, types: Sequence[Any], separator: str = ",", *, quoted: bool = False
) -> list[Column]:
    names = [str(index) for index in range(len(types))]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(pa.py_buffer(text)),
        pyarrow.csv.ReadOptions(column_names=names, block_size=_BLOCK_BYTES, use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
        pyarrow.csv.ConvertOptions(
            column_types=dict(zip(names, types, strict=True)), null_values=["", "NaN"], check_utf8=False
        ),
    )
    return list(table.columns)


def plain_columns(data: bytes, start: int, width: int) -> list[Column]:
    """Unquoted, with commas. Prices go block by block into their final arrays, since fresh memory is slow."""
    types = _plain_types(data[start : start + _TYPING_BYTES], width)
    floats = {index: np.empty(0) for index, kind in enumerate(types) if kind == pa.float64()}
    chunks: list[list[Column]] = [[] for _ in types]
    rows, read_to = 0, start
    for block in _blocks(data, start):
        columns = arrow_columns(block, types)
        end, read_to = rows + len(columns[0]), read_to + len(block)
        for index, column in enumerate(columns):
            if index in floats:
                if end > len(floats[index]):  # room that is never written to costs nothing
                    floats[index] = _with_room(
                        floats[index][:rows], end + 2 * end * (len(data) - read_to) // (read_to - start)
                    )
                floats[index][rows:end] = as_numpy(column)
            else:
                chunks[index] += column.chunks
        rows = end
    return [
        pa.array(floats[index][:rows]) if index in floats else pa.chunked_array(chunks[index], kind)
        for index, kind in enumerate(types)
    ]


def _with_room(values: Floats, size: int) -> Floats:
    larger = np.empty(size)
    larger[: len(values)] = values
    return larger


def _blocks(data: bytes, start: int) -> Iterator[memoryview]:
    while start < len(data):
        end = data.find(b"\n", start + _BLOCK_BYTES // 4) + 1 or len(data)
        yield memoryview(data)[start:end]
        start = end


def _plain_types(head: bytes, width: int) -> list[Any]:
    """Short whole numbers stay text, because they may be codes or times of day."""
    rows = [cells for line in head.splitlines()[:-1] if len(cells := line.split(b",")) == width]

    def plain_type(cells: tuple[bytes, ...]) -> Any:
        if all(map(_EPOCH.fullmatch, cells)):
            return pa.int64()
        is_decimal = all(map(_DECIMAL.fullmatch, cells)) and any(b"." in cell for cell in cells)
        return pa.float64() if is_decimal else pa.string()

    return [plain_type(cells) for cells in zip(*rows, strict=True)] or [pa.string()] * width
