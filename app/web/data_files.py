"""Telling market data from the workspace's other files."""

from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from backtape.adapters.data.sources import Source
from backtape.events.errors import InputError
from backtape.events.spec import MarketSpec

_LINE_BY_LINE = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson")
_WHOLE = (".json", ".parquet", ".pq", ".feather", ".arrow", ".xlsx", ".zip", ".gz", ".bz2", ".xz", ".zst")
_ANYTHING = (".txt", ".json", ".zip", ".gz", ".bz2", ".xz", ".zst")  # such a file is seldom meant as data
_HEAD_BYTES = 256 << 10
_BAR_COLUMNS = ("time", "open", "high", "low", "close")
_RENAME = "Correct its header, or name the file in a spec and map its columns there."
_IN_A_SPEC = "Name it in a spec to see what is wrong, line by line."


class Finding(NamedTuple):
    kind: str | None = None  # "bars", "funding", "news" or "actions"
    reason: str | None = None  # why a file that looks meant as data has no kind. It quotes nothing from the file


def examine(path: Path) -> Finding:
    """A request may pick only files whose columns give a kind, because a reader's errors quote the cells."""
    if path.suffix.lower() not in _LINE_BY_LINE + _WHOLE:
        return Finding()
    try:
        status = path.stat()
        return _examined(path, status.st_mtime_ns, status.st_size)
    except OSError as error:
        return Finding(reason=f"It cannot be read: {error.strerror}.")


@lru_cache(maxsize=20_000)
def _examined(path: Path, modified_at: int, size_bytes: int) -> Finding:
    if size_bytes > _HEAD_BYTES and path.suffix.lower() in _LINE_BY_LINE:
        with path.open("rb") as file, TemporaryDirectory() as folder:
            head = Path(folder, path.name)
            head.write_bytes(file.read(_HEAD_BYTES).rpartition(b"\n")[0])
            if (found := _by_tables(head)).kind:  # else the cut may have fallen inside a quoted cell or a character
                return found
    return _by_tables(path)


def _by_tables(path: Path) -> Finding:
    from backtape.adapters.data.columns.layout import find_layout, kind_of
    from backtape.adapters.data.formats.files import read_tables
    from backtape.adapters.data.reading import Reading

    reading, meanings = Reading(MarketSpec()), set[str]()
    is_a_table = path.suffix.lower() not in _ANYTHING
    try:
        for table in read_tables(Source(path, path.name), reading):
            layout = find_layout(table, reading)
            if layout.keys() & {"time", "close_time"} and (kind := kind_of(table, layout)):
                return Finding(kind)
            meanings = max(meanings, {name.removeprefix("close_") for name in layout}, key=len)
    except InputError:
        return Finding(reason=f"It cannot be read as a table of market data. {_IN_A_SPEC}" if is_a_table else None)
    is_nearly_bars = len(meanings.intersection(_BAR_COLUMNS)) >= len(_BAR_COLUMNS) - 1
    return Finding(reason=_what_it_lacks(meanings) if is_a_table or is_nearly_bars else None)


def _what_it_lacks(meanings: set[str]) -> str:
    if "time" not in meanings and meanings & {"rate", "title", "split", "dividend"}:
        return f"It has no column for time. {_RENAME}"
    found = [name for name in _BAR_COLUMNS if name in meanings]
    missing = ", ".join(name for name in _BAR_COLUMNS if name not in meanings)
    if set(found) <= {"time"}:
        return f"It has no columns for prices, funding rates, headlines, splits or dividends. {_RENAME}"
    return f"It has columns for {', '.join(found)}, but none for {missing}. {_RENAME}"
