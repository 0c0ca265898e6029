"""The rows of `[market.data]` tables that are known so far."""

from bisect import insort
from collections.abc import Iterable, Sequence
from operator import attrgetter

from backtape.events.errors import InputError, did_you_mean
from backtape.events.ticks import TableRow

_known_at = attrgetter("known_at")


class Tables:
    def __init__(self, names: Sequence[str]) -> None:
        self.names = tuple(names)
        self._all: dict[str, list[TableRow]] = {name: [] for name in names}
        self._by_symbol: dict[tuple[str, str], list[TableRow]] = {}

    def add(self, rows: Iterable[TableRow]) -> None:
        for row in rows:  # an extension may bring one late
            insort(self._all.setdefault(row.table, []), row, key=_known_at)
            insort(self._by_symbol.setdefault((row.table, row.symbol), []), row, key=_known_at)

    def latest(self, name: str, symbol: str | None, count: int) -> list[TableRow]:
        """Oldest first. A row that names no symbol is about every symbol, and with no symbol every row counts."""
        if not isinstance(name, str) or name not in self._all:
            hint = did_you_mean(str(name), self.names) if self.names else f"Add [market.data.{name}] to the spec."
            raise InputError(f"{name!r} is not a table of this run. {hint}")
        if count <= 0:
            return []
        if symbol is None:
            return self._all[name][-count:]
        general, own = (self._by_symbol.get((name, key), [])[-count:] for key in ("", symbol))
        return sorted(general + own, key=_known_at)[-count:]

    def latest_of_each(self, count: int) -> list[TableRow]:
        """For each table and symbol in turn, oldest first."""
        return [row for _, rows in sorted(self._by_symbol.items()) for row in rows[-count:]]
