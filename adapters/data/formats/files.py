"""From a source to its tables. A file's format is told by its bytes, never by its extension."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from backtape.adapters.data.formats.delimited import delimited_tables
from backtape.adapters.data.formats.encodings import as_utf8
from backtape.adapters.data.formats.frames import arrow_tables, frame_tables, workbook_tables
from backtape.adapters.data.formats.json import json_tables, looks_like_json
from backtape.adapters.data.formats.sizes import Allowance
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.sources import Source
from backtape.adapters.data.table import Table
from backtape.adapters.text_files import MEBIBYTE, marked_encoding, read_bytes
from backtape.events.errors import InputError

MAX_BYTES = 2048 * MEBIBYTE  # of one file, packed or unpacked
MAX_EXPANSION = 200  # market data packs about 3 to 10 times
MAX_MEMBERS = 10_000
MAX_PACKING_DEPTH = 3

_UNPACKERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda packed: pa.CompressedInputStream(packed, "zstd"),
}
_UNPACKING_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.|readme|licen[cs]e)|\.(md|pdf|html?|png|checksum|sha\d*)$|/$", re.IGNORECASE)
_PREAMBLE = re.compile(rb"(?:\s*+(?:```|//|#)[^\n]*+\n)*+")  # what a chat or an editor puts above JSON


def read_tables(source: Source, reading: Reading) -> list[Table]:
    if not isinstance(source.content, Path):
        return frame_tables(source.place, source.content)
    data = read_bytes(source.content, MAX_BYTES)
    name = source.content.name.encode(errors="replace").decode()
    allowance = Allowance(name, min(MAX_BYTES, max(64 * MEBIBYTE, MAX_EXPANSION * len(data))))
    tables = _tables(name, data, reading, allowance, 0)
    return [replace(table, facts={"file": table.name, **table.facts}) for table in tables]


def _tables(name: str, data: bytes, reading: Reading, allowance: Allowance, depth: int) -> list[Table]:
    if data.startswith((b"PAR1", b"ARROW1", b"FEA1")):
        return arrow_tables(name, data, allowance)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old .xls workbook, or has a password. Save it as .xlsx or CSV without one.")
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06", *_UNPACKERS)):
        return _text_tables(name, data, reading)
    if depth == MAX_PACKING_DEPTH:
        raise InputError(f"{name} is packed more than {MAX_PACKING_DEPTH} times over. Unpack it first.")
    members = _unpack(name, data, allowance)
    if members is None:
        return workbook_tables(name, data, reading.spec, Allowance(name, allowance.limit_bytes))
    return [table for member in members for table in _tables(*member, reading, allowance, depth + 1)]


def _unpack(name: str, data: bytes, allowance: Allowance) -> list[tuple[str, bytes]] | None:
    """The files inside, or None when the archive is a workbook."""
    try:
        for magic, unpacker in _UNPACKERS.items():
            if data.startswith(magic):
                return [(name, allowance.read(unpacker(io.BytesIO(data))))]
        archive = zipfile.ZipFile(io.BytesIO(data))
        names = sorted(archive.namelist())
        if "xl/workbook.xml" in names:
            allowance.spend(sum(member.file_size for member in archive.infolist()))
            return None
        if "mimetype" in names or "[Content_Types].xml" in names:
            raise InputError(f"{name} is an office document, but not an .xlsx workbook. Save it as .xlsx or CSV.")
        wanted = [member for member in names if not _NOT_DATA.search(member)]
        if not 0 < len(wanted) <= MAX_MEMBERS:
            raise InputError(f"{name} holds {len(wanted):,} data files. An archive may hold 1 to {MAX_MEMBERS:,}.")
        return [(PurePosixPath(member).name, allowance.read(archive.open(member))) for member in wanted]
    except InputError:
        raise
    except _UNPACKING_ERRORS as error:
        raise InputError(f"{name} cannot be unpacked ({error}). Download it again, or unpack it yourself.") from None


def _text_tables(name: str, data: bytes, reading: Reading) -> list[Table]:
    if marked_encoding(data) is None and (nul := data[:65_536].rstrip(b"\0").find(b"\0")) >= 0:
        line = data.count(b"\n", 0, nul) + 1
        raise InputError(
            f"{name}, line {line}: a NUL byte, so it is not text, nor in another known format. "
            "Use CSV, JSON, Parquet, Feather or .xlsx."
        )
    data = as_utf8(name, data, reading)
    if data.endswith((b"\x1a", b"\0")):  # DOS ended its files so
        data = data.rstrip(b"\x1a\0")
    if not data or data.isspace():
        raise InputError(f"{name} is empty. Check that it was saved in full.")
    if re.match(rb"\s*<(!doctype|html|\?xml)", data[:200], re.IGNORECASE):
        raise InputError(f"{name} is a web page or XML, not a table. Check that the download worked.")
    if data.startswith(b"version https://git-lfs"):
        raise InputError(f"{name} is a Git LFS pointer, not the data. Fetch it with `git lfs pull`.")
    preamble = match[0] if (match := _PREAMBLE.match(data[:4096])) else b""
    if looks_like_json(data[len(preamble) : 8192]):
        if preamble:
            data = b"\n" * preamble.count(b"\n") + data[len(preamble) :].rstrip().removesuffix(b"```")
        return json_tables(name, data, [own for own in reading.spec.columns.values() if isinstance(own, str)])
    return delimited_tables(name, data, reading.spec)
