"""`market.where`: keeping the rows of one series, venue or contract."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backtape.adapters.data.cells.meanings import meaning_of, plain_name
from backtape.adapters.data.reading import Reading, count
from backtape.adapters.data.table import Mask, Table, as_text, distinct
from backtape.events.errors import InputError


class Selection:
    """Filters the tables of one kind of data. One option serves all files, so one without the column stays whole."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._emptied: list[tuple[str, str]] = []
        self._has_rows = False

    def of(self, tables: Sequence[Table]) -> list[Table]:
        kept = [rest for table in tables if (rest := self._filter(table)) is not None]
        self._has_rows |= bool(kept)
        return kept

    def finish(self, *, needs_rows: bool) -> None:
        if self._emptied and needs_rows and not self._has_rows:
            name, cause = self._emptied[0]
            raise InputError(f"{name}: no row matches market.where: {cause}. Choose among those.")
        for name, _ in self._emptied:
            self._reading.warn(name, "no row matches market.where, so the whole table was left out.")

    def _filter(self, table: Table) -> Table | None:
        kept, used = np.ones(len(table), dtype=bool), []
        for name, wanted in self._reading.spec.where.items():
            if (column := _find(table, name)) is None:
                continue
            self._reading.where_found.add(name)
            used.append(column)
            texts, which = distinct(as_text(table.columns[column]))
            matches = _matching(texts, wanted if isinstance(wanted, list) else [wanted])[which]
            if len(table) and not (kept & matches).any():
                held = [repr(texts[index][:30]) for index in np.unique(which[kept])[:9]]
                shown = ", ".join(held[:8]) + (", ..." if len(held) > 8 else "")
                self._emptied.append((table.name, f"{table.label(column)} holds {shown}"))
                return None
            kept &= matches
        if kept.all():
            return table
        self._name_lost_symbols(table, kept, used)
        rows = np.flatnonzero(kept)
        return replace(
            table,
            columns=[column.take(rows) for column in table.columns],
            locate=lambda row, locate=table.locate: locate(int(rows[row])),  # type: ignore[misc]
            ragged={int(rows.searchsorted(row)): cells for row, cells in table.ragged.items() if kept[row]},
        )

    def _name_lost_symbols(self, table: Table, kept: Mask, used: list[int]) -> None:
        found = [(meaning_of(name), index) for index, name in enumerate(table.header)]
        columns = sorted((meaning[1], index) for meaning, index in found if meaning and meaning[0] == "symbol")
        if not columns or columns[0][1] in used:
            return
        names, which = distinct(as_text(table.columns[columns[0][1]]))
        if lost := sorted(filter(None, (names[index] for index in np.setdiff1d(which, which[kept])))):
            shown = ", ".join(lost[:5]) + (", ..." if len(lost) > 5 else "")
            self._reading.warn(table.name, f"market.where leaves no row of {count(len(lost), 'symbol')}: {shown}.")


def _find(table: Table, name: str) -> int | None:
    names = [plain_name(own) for own in table.header]
    if name in table.header:
        return list(table.header).index(name)
    if plain_name(name) and plain_name(name) in names:
        return names.index(plain_name(name))
    return int(name) - 1 if name.isdecimal() and len(name) < 9 and 0 < int(name) <= len(table.columns) else None


def _matching(texts: list[str], wanted: Sequence[object]) -> Mask:
    """As written, if any cell is. Otherwise whatever the case, and 100 meets 100.0."""
    matches = np.zeros(len(texts), dtype=bool)
    for value in (str(one).strip() for one in wanted):
        if value in texts and not isinstance(_loosely(value), float):
            matches[texts.index(value)] = True
        else:
            matches |= np.array([_loosely(text) == _loosely(value) for text in texts], dtype=bool)
    return matches


def _loosely(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text.casefold()
