"""How much a file unpacks to, found before it is unpacked."""

import io
import struct
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from backtape.adapters.data.table import Column
from backtape.adapters.text_files import MEBIBYTE
from backtape.events.errors import InputError

VALUE_BYTES = 8  # what a number, or the reference to a text, takes in memory
_DELTA_ROWS = 64


class Allowance:
    """How many more bytes one file may unpack to, over all of its members and layers."""

    def __init__(self, name: str, limit_bytes: int) -> None:
        self.name, self.limit_bytes, self.left_bytes = name, limit_bytes, limit_bytes

    def spend(self, size_bytes: int) -> None:
        self.left_bytes -= max(size_bytes, 0)
        if self.left_bytes < 0:
            raise InputError(
                f"{self.name} unpacks to more than its limit of {self.limit_bytes // MEBIBYTE:,} MiB. "
                "Check that it is the right file; if it is, split it or save it as plain CSV."
            )

    def read(self, stream: Any) -> bytes:
        unpacked = io.BytesIO()
        with stream:
            while chunk := stream.read(4 * MEBIBYTE):
                self.spend(len(chunk))
                unpacked.write(chunk)
        return unpacked.getvalue()


def parquet_sizes(data: bytes) -> Iterator[int]:
    """The metadata gives the size of numbers. Text that repeats is stored once, so it is measured in that form."""
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(pa.BufferReader(data))
    texts: dict[str, bool] = {}
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for index in range(group.num_columns):
            chunk = group.column(index)
            width = max(VALUE_BYTES, metadata.schema.column(index).length or 0)
            yield max(chunk.total_uncompressed_size, max(chunk.num_values, group.num_rows) * width)
            if chunk.physical_type == "BYTE_ARRAY":
                is_delta = any(encoding.startswith("DELTA") for encoding in chunk.encodings)
                if is_delta or chunk.has_dictionary_page:
                    texts[chunk.path_in_schema] = texts.get(chunk.path_in_schema, False) or is_delta
    for path, is_delta in texts.items():  # Arrow cannot keep deltas packed, so they come a few at a time
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data), read_dictionary=None if is_delta else [path])
        for batch in file.iter_batches(_DELTA_ROWS if is_delta else 65_536, columns=[path], use_threads=False):
            yield sum(column.nbytes if is_delta else repeated_bytes(column) for column in batch.columns)


def repeated_bytes(column: Column) -> int:
    """What a column grows by when the values that it stores once are written out for each row."""
    kind = column.type
    if isinstance(column, pa.ChunkedArray):
        return sum(map(repeated_bytes, column.chunks))
    if pa.types.is_dictionary(kind):
        if pa.types.is_primitive(kind.value_type) or not len(column.dictionary):
            return 0
        try:
            return int(pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0)
        except pa.ArrowNotImplementedError:
            return int(len(column) * column.dictionary.nbytes // len(column.dictionary))
    if pa.types.is_run_end_encoded(kind):
        return int(len(column) * column.values.nbytes // max(1, len(column.values)))
    if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):  # each view starts with its length
        lengths = pa.Array.from_buffers(pa.int32(), column.buffers()[1].size // 4, [None, column.buffers()[1]])
        return int(lengths.to_numpy()[::4].sum(dtype="int64"))
    if pa.types.is_struct(kind):
        return sum(map(repeated_bytes, column.flatten()))
    return repeated_bytes(column.values) if hasattr(column, "values") else 0


def feather_sizes(data: bytes) -> Iterator[int]:
    """Each compressed buffer starts with its unpacked size. pyarrow does not show them, so this reads Arrow's
    File.fbs and Message.fbs itself. Raises struct.error for a damaged file."""
    if not data.startswith(b"ARROW1"):
        return  # Feather's first version is never compressed
    footer = _follow(data, len(data) - 10 - _int(data, len(data) - 10))
    for field in (2, 3):  # dictionaries, record batches
        for start, head_bytes, _ in _structs(data, _field(data, footer, field), "<qi4xq"):
            message = _follow(data, start + (8 if _int(data, start) == -1 else 4))
            batch = _follow(data, _field(data, message, 2))
            batch = _follow(data, _field(data, batch, 1)) if field == 2 else batch
            values = sum(length for length, _ in _structs(data, _field(data, batch, 1), "<qq"))
            buffers = _structs(data, _field(data, batch, 2), "<qq") if _field(data, batch, 3) else ()
            sizes = (struct.unpack_from("<q", data, start + head_bytes + at)[0] for at, size in buffers if size)
            yield max(values * VALUE_BYTES, sum(size for size in sizes if size > 0))


def _int(data: bytes, at: int) -> int:
    return int(struct.unpack_from("<i", data, at)[0])


def _follow(data: bytes, at: int) -> int:
    return at + _int(data, at)


def _field(data: bytes, table: int, number: int) -> int:
    """Where a FlatBuffers table keeps a field, or 0 if it is absent."""
    index = table - _int(data, table)
    if 4 + 2 * number >= struct.unpack_from("<H", data, index)[0]:
        return 0
    offset: int = struct.unpack_from("<H", data, index + 4 + 2 * number)[0]
    return offset and table + offset


def _structs(data: bytes, field: int, form: str) -> Iterator[tuple[int, ...]]:
    if field:
        vector = _follow(data, field)
        yield from struct.iter_unpack(form, data[vector + 4 : vector + 4 + _int(data, vector) * struct.calcsize(form)])
