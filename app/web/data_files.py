"""Telling market data from the workspace's other files."""

from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

from backtape.adapters.data.sources import Source
from backtape.events.errors import InputError
from backtape.events.spec import MarketSpec

_LINE_BY_LINE = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson")
_WHOLE = (".json", ".parquet", ".pq", ".feather", ".arrow", ".xlsx", ".zip", ".gz", ".bz2", ".xz", ".zst")
_HEAD_BYTES = 256 << 10


def data_kind(path: Path) -> str | None:
    """ "bars", "funding", "news" or "actions", if the file's own columns say so.

    A request may pick only such files, because a reader's errors quote the cells that it could not read.
    """
    try:
        status = path.stat()
        return (
            _kind(path, status.st_mtime_ns, status.st_size) if path.suffix.lower() in _LINE_BY_LINE + _WHOLE else None
        )
    except OSError:
        return None


@lru_cache(maxsize=20_000)
def _kind(path: Path, modified_at: int, size_bytes: int) -> str | None:
    if size_bytes > _HEAD_BYTES and path.suffix.lower() in _LINE_BY_LINE:
        with path.open("rb") as file, TemporaryDirectory() as folder:
            head = Path(folder, path.name)
            head.write_bytes(file.read(_HEAD_BYTES).rpartition(b"\n")[0])
            if kind := _kind_of_tables(head):  # else the cut may have fallen inside a quoted cell or a character
                return kind
    return _kind_of_tables(path)


def _kind_of_tables(path: Path) -> str | None:
    from backtape.adapters.data.columns.layout import find_layout, kind_of
    from backtape.adapters.data.formats.files import read_tables
    from backtape.adapters.data.reading import Reading

    reading = Reading(MarketSpec())
    try:
        for table in read_tables(Source(path, path.name), reading):
            layout = find_layout(table, reading)
            if layout.keys() & {"time", "close_time"} and (kind := kind_of(table, layout)):
                return kind
    except InputError:
        pass
    return None
