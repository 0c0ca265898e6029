"""What `data check` says about a source."""

from typing import Literal

from msgspec import Struct

Kind = Literal["bars", "funding", "news", "actions"]


class DataCheck(Struct, frozen=True, kw_only=True):
    """How a source is read. Times are ISO 8601 in UTC."""

    kind: Kind
    rows: int
    symbols: tuple[str, ...]
    first_open: str | None  # when the first bar opens, or the time of the first row of another kind
    last_open: str | None
    first_close: float | None = None  # the first bar's closing price
    last_close: float | None = None
    interval: str | None = None
    stamp: Literal["open", "close"] | None = None  # which end of its bar each time in the file was taken to be
    gaps: int = 0
    columns: dict[str, str | int]  # each meaning's column in the first table, as `market.columns` takes it
    preview: tuple[dict[str, str | float], ...]  # the first and last rows, as a run will have them
    warnings: tuple[str, ...] = ()
