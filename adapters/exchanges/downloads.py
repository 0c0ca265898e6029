"""What a download reports."""

from typing import Literal

from msgspec import Struct

FileKind = Literal["bars", "funding", "mark"]  # each is also the key of `[market]` that takes the file


class DownloadedFile(Struct, frozen=True, kw_only=True):
    """Describes the whole file, rows from earlier downloads included."""

    path: str
    kind: FileKind
    symbol: str  # as the file names it
    market: str  # as ccxt names it
    rows: int
    new_rows: int
    first: str  # ISO, UTC: the first bar's open, or the first payment
    last: str


class Download(Struct, frozen=True, kw_only=True):
    exchange: str
    files: tuple[DownloadedFile, ...]
    missing: tuple[str, ...]  # the symbols that have no bar in the range
    warnings: tuple[str, ...]
    spec: str = ""  # a `[market]` section that reads the files, in TOML
