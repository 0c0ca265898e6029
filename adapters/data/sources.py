"""From what a spec names (paths, globs, DataFrames, lists and tables of them) to single inputs."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from backtape.adapters.data.keys import DATA_KEYS
from backtape.events.errors import InputError
from backtape.events.names import checked_symbol
from backtape.events.spec import MarketSpec

MAX_FILES = 100_000
_WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True, slots=True)
class Source:
    content: Any  # a Path, or a pandas DataFrame or Series
    place: str  # where the spec names it
    symbol: str | None = None  # the key that it is listed under


def source_files(spec: MarketSpec) -> list[Path]:
    """Every file that `load_market` would open."""
    sources = [source for key in DATA_KEYS for source in sources_of(spec, key)]
    sources += [each for name, table in spec.data.items() for each in sources_in(table.source, f"market.data.{name}")]
    return list(dict.fromkeys(source.content for source in sources if isinstance(source.content, Path)))


def sources_of(spec: MarketSpec, key: str) -> list[Source]:
    return sources_in(getattr(spec, key), f"market.{key}")


def sources_in(value: object, place: str) -> list[Source]:
    if value is None:
        return []
    if not isinstance(value, Mapping):
        return list(_expand(value, place, None))
    return [
        source
        for symbol, listed in value.items()
        for source in _expand(listed, f"{place}.{symbol}", checked_symbol(symbol, place))
    ]


def _expand(value: object, place: str, symbol: str | None) -> Iterator[Source]:
    is_list = isinstance(value, list | tuple)
    items = value if isinstance(value, list | tuple) else [value]
    if not items and symbol is not None:
        raise InputError(f"{place} is an empty list. Name at least one file.")
    for number, item in enumerate(items):
        if isinstance(item, str | os.PathLike):
            yield from (Source(path, place, symbol) for path in _matches(os.fspath(item), place))
        elif hasattr(item, "iloc"):
            yield Source(item, f"{place}[{number}]" if is_list else place, symbol)
        else:
            raise InputError(
                f"{place}: a value of type {type(item).__name__} is not a source of data. "
                "Give a path, a glob, a pandas DataFrame or a list of these."
            )


def _matches(pattern: str, place: str) -> list[Path]:
    path, where = Path(pattern), f"{place}: " if place.startswith("market.") else ""
    if not pattern.strip() or "\0" in pattern:
        raise InputError(f"{where}{pattern!r} is not a path. Name a file or a glob.")
    if os.path.isdir(path):
        raise InputError(f"{where}{path} is a folder. Name a file, or a glob such as {path / '*.csv'}.")
    if os.path.exists(path):
        return [path]
    # Folders that exist are taken literally, so that "data [old]/*.csv" works.
    root = next((folder for folder in path.parents if os.path.isdir(folder)), Path())
    rest = str(path.relative_to(root))
    if not _WILDCARD.search(rest):
        raise InputError(f"{where}{path} does not exist. Check the path; in a spec it is relative to the spec.")
    names = list(islice(glob.iglob(rest, root_dir=root, recursive=True), MAX_FILES + 1))
    if len(names) > MAX_FILES:
        raise InputError(f"{where}{path} matches more than {MAX_FILES:,} files. Narrow the pattern.")
    files = [root / name for name in sorted(names) if os.path.isfile(root / name)]
    if not files:
        raise InputError(f"{where}no file matches {path}. Check the pattern; in a spec it is relative to the spec.")
    return files
