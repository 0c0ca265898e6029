"""What every format is reduced to: named columns, and a way back from a row to its place in the file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Column = Any  # a pyarrow array, of text or of the type that the format stored
Mask = NDArray[np.bool_]
Layout = dict[str, int]  # a meaning, or "clock" for the time of day beside a date, to its column

_PADDING = " \t\r\n\u00a0\u202f\u2009\u3000\u200b\u200e\u200f\ufeff"
_BLANKS = pa.array(["", ".", "-", "--", "—", "–", "null", "none", "nan", "nat", "na", "n/a", "#n/a", "<na>", "\\n"])  # noqa: RUF001


@dataclass(frozen=True, slots=True)
class Table:
    name: str  # the file's name, without folders
    header: Sequence[str]  # empty when the file has none
    columns: Sequence[Column]
    locate: Callable[[int], str]  # a row's index to "line 412"
    facts: dict[str, str] = field(default_factory=dict)  # what the file says of itself, by `meanings.fact_of`
    ragged: dict[int, int] = field(default_factory=dict)  # the cell count of each row that has too few or too many
    whole_width: int = 0  # of the wide table that this is one symbol's part of

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def cell(self, column: int, row: int) -> str:
        """A cell as messages quote it."""
        text = as_text(self.columns[column].slice(row, 1))[0].as_py()
        return repr(text if len(text) <= 40 else text[:40] + "...")

    def label(self, column: int) -> str:
        return repr(self.header[column]) if self.header and self.header[column] else f"column {column + 1}"

    def by_symbol(self, symbols: Sequence[str]) -> list["Table"]:
        """Split a wide table whose columns each belong to a symbol, or to all of them when it is blank."""
        tables = []
        for symbol in dict.fromkeys(filter(None, symbols)):
            own = [index for index, owner in enumerate(symbols) if owner in (symbol, "")]
            header, columns = [self.header[index] for index in own], [self.columns[index] for index in own]
            facts = {**self.facts, "symbol": symbol, "layout": "wide"}
            tables.append(replace(self, header=header, columns=columns, facts=facts, whole_width=len(self.columns)))
        return tables or [self]


def column_of(values: Sequence[object]) -> Column:
    """Python values as a column: typed when they are all numbers, and text otherwise."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {int, float} or kinds == {str}:
        try:
            return pa.array(values)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass  # integers beyond 64 bits, or half a surrogate pair: text can hold both
    return pa.array([text_of(value).encode(errors="replace") for value in values], pa.binary()).cast(pa.string())


def text_of(value: object, depth: int = 0) -> str:
    """A list becomes its items joined by '|', and an object its name: news feeds nest tickers and sources so."""
    if value is None or depth > 3:
        return ""
    if isinstance(value, dict):
        names = (value.get(key) for key in ("code", "ticker", "symbol", "name", "title"))
        return text_of(next(filter(None, names), None), depth + 1)
    if isinstance(value, list | tuple | np.ndarray):
        return "|".join(text_of(item, depth + 1) for item in value)
    return str(value)


def is_text(column: Column) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def as_text(column: Column) -> Column:
    """Trimmed text, with nulls as empty."""
    if not is_text(column):
        try:
            column = column.cast(pa.string())
        except pa.ArrowException:
            column = column_of([text_of(value) for value in column.to_pylist()]).cast(pa.string())
    return pc.utf8_trim(column.fill_null(""), _PADDING)


def as_numpy(column: Column) -> NDArray[Any]:
    values: NDArray[Any] = column.to_numpy(zero_copy_only=False)
    return values


def blank_cells(column: Column) -> Mask:
    if pa.types.is_floating(column.type):
        return as_numpy(pc.is_null(column, nan_is_null=True))
    return as_numpy(pc.is_in(pc.utf8_lower(as_text(column)), _BLANKS))


def distinct(column: Column) -> tuple[list[str], NDArray[np.int32]]:
    """The different texts in a column, and each row's index into them. Slow parsing is then done once a text."""
    encoded = pc.dictionary_encode(column)
    if isinstance(encoded, pa.ChunkedArray):
        encoded = encoded.combine_chunks()
    return encoded.dictionary.to_pylist(), as_numpy(encoded.indices)


def cast_or_none(column: Column, target: Any) -> Column | None:
    try:
        column.slice(0, 16).cast(target)  # a failing cast still visits every row, so try a few first
        return column.cast(target)
    except pa.ArrowException:
        return None
