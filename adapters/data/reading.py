"""The state of one load: its options, its warnings, and where each row came from."""

from collections.abc import Callable
from typing import Any

import numpy as np

from backtape.adapters.data.table import Mask, Table
from backtape.engine.market.columns import Times
from backtape.events.errors import InputError
from backtape.events.spec import MarketSpec

MAX_WARNINGS = 100
_ROW_BITS = 40


class Reading:
    def __init__(self, spec: MarketSpec) -> None:
        self.spec = spec
        self.columns_found: set[str] = set()  # the keys of `spec.columns` that some table has used
        self.where_found: set[str] = set()  # the same for `spec.where`
        self.met_wall_clock = False  # whether any time named no zone
        self._tables: list[tuple[str, Callable[[int], str]]] = []
        self._warned: dict[str, dict[str, None]] = {}

    def origins(self, table: Table) -> Times:
        """A number for each row that follows it through sorting and merging, and that `place` turns into words."""
        first = len(self._tables) << _ROW_BITS
        self._tables.append((table.name, table.locate))
        return np.arange(first, first + len(table), dtype=np.int64)

    def name(self, origin: int) -> str:
        return self._tables[origin >> _ROW_BITS][0]

    def line(self, origin: int) -> str:
        return self._tables[origin >> _ROW_BITS][1](int(origin) & ((1 << _ROW_BITS) - 1))

    def place(self, origin: int) -> str:
        return f"{self.name(origin)}, {self.line(origin)}"

    def places(self, one: int, other: int) -> str:
        one, other = sorted((one, other))
        is_same = same_table(one, other)
        return f"{self.place(one)} and {self.line(other) if is_same else self.place(other)}"

    def warn(self, name: str, text: str) -> None:
        self._warned.setdefault(text, {})[name] = None

    def warnings(self) -> list[str]:
        """Each warning once, however many files it is true of."""
        lines = [
            f"{next(iter(names))}{f' and {len(names) - 1} more' if len(names) > 1 else ''}: {text}"
            for text, names in self._warned.items()
        ]
        if len(lines) > MAX_WARNINGS:
            lines[MAX_WARNINGS:] = [f"{len(lines) - MAX_WARNINGS} more warnings. Run `backtape data check` on a file."]
        return lines


class Sieve:
    """Sorts rows into kept and dropped. A bad row stops the load, unless the spec says to skip it."""

    def __init__(self, reading: Reading, origins: Times) -> None:
        self.reading = reading
        self.origins = origins
        self.kept = np.ones(len(origins), dtype=bool)

    def drop(self, rows: Mask, why: str = "") -> None:
        """Leave out rows that hold no data. `why` follows "left out 3 rows" in a warning."""
        rows = rows & self.kept
        self.kept &= ~rows
        if why and rows.any():
            first = int(self.origins[rows.argmax()])
            text = f"left out {count(int(rows.sum()), 'row')} {why}, first at {self.reading.line(first)}."
            self.reading.warn(self.reading.name(first), text)

    def reject(self, rows: Mask, cause: Callable[[int], str], remedy: str = "Fix the row") -> None:
        rows = rows & self.kept
        if not rows.any():
            return
        row = int(rows.argmax())
        if self.reading.spec.on_bad_row != "skip":
            place = self.reading.place(int(self.origins[row]))
            raise InputError(f'{place}: {cause(row)}. {remedy}, or set market.on_bad_row = "skip".')
        self.drop(rows, f"as bad ({cause(row)})")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def same_table(one: Any, other: Any) -> Any:
    """For two origins, or two arrays of them."""
    return one >> _ROW_BITS == other >> _ROW_BITS
