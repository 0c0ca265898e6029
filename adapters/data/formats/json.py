"""Finding tables in JSON, however a reply wraps them."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from backtape.adapters.data.cells.date_text import looks_like_time
from backtape.adapters.data.cells.file_names import looks_like_symbol
from backtape.adapters.data.cells.meanings import PRICES, fact_of, meanings_in, plain_name
from backtape.adapters.data.formats.grids import MAX_COLUMNS, check_width
from backtape.adapters.data.table import Table, column_of
from backtape.adapters.text_files import MEBIBYTE
from backtape.events.errors import InputError

MAX_JSON_BYTES = 512 * MEBIBYTE
MAX_DEPTH = 64
MAX_LOOSE_VALUES = 200_000  # envelopes and notes, which are searched one by one
_PAYLOAD = {*PRICES, "rate", "title", "split", "dividend", "value", "new_shares"}
_HEADER_KEYS = ("columns", "columnnames", "fields", "header", "headers")
_SPACE = re.compile(r"[\s,\ufeff]*")

Facts = dict[str, str]


def looks_like_json(data: bytes) -> bool:
    return re.match(rb'\s*(\{|\[\s*([\[{"\]\d-]|$))', data[:4096]) is not None


def json_tables(name: str, data: bytes, own_names: Sequence[str]) -> list[Table]:
    """`data` is UTF-8: one document, or one on each line. `own_names` are columns that the user has named."""
    if len(data) > MAX_JSON_BYTES:
        raise InputError(f"{name} holds more than 512 MiB of JSON. Split it, or convert it to CSV or Parquet.")
    documents, lines = _parse(name, data.decode())
    search = _Search(name, {plain_name(own) for own in own_names}, documents, lines)
    tables = list(search.tables(documents, {}, 0))
    if not tables:
        start = " ".join(data[:400].decode(errors="replace").split())[:120]
        raise InputError(
            f"{name}: found no rows with a time and values; it starts {start!r}. "
            "Check that the download worked, or name the fields in market.columns."
        )
    return tables


def _parse(name: str, text: str) -> tuple[list[Any], list[int]]:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) < len(pairs):
            for key, value in pairs:
                if value is not members[key] and value != members[key]:
                    raise InputError(f"{name}: the key {key!r} appears twice with different values. Remove one.")
        return members

    decoder = json.JSONDecoder(object_pairs_hook=unique, strict=False)
    documents, lines, line, counted, position = [], [], 1, 0, 0
    try:
        while (space := _SPACE.match(text, position)) and (position := space.end()) < len(text):
            line, counted = line + text.count("\n", counted, position), position
            document, position = decoder.raw_decode(text, position)
            documents.append(document)
            lines.append(line)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}, column {error.colno}: invalid JSON ({error.msg}). "
            "Fix it there; if the file was cut short, download it again."
        ) from None
    except RecursionError:
        raise _too_deep(name) from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{name}: a number has thousands of digits. Check that it is the right file.") from None
    return documents, lines


def _too_deep(name: str) -> InputError:
    return InputError(f"{name}: the JSON is nested more than {MAX_DEPTH} deep. Check that it is the right file.")


class _Search:
    def __init__(self, name: str, own_names: set[str], documents: list[Any], lines: list[int]) -> None:
        self.name, self.own_names, self.documents, self.lines = name, own_names, documents, lines
        self.visits_left = MAX_LOOSE_VALUES

    def tables(self, node: Any, facts: Facts, depth: int, header: Sequence[str] = ()) -> Iterator[Table]:
        if depth > MAX_DEPTH:
            raise _too_deep(self.name)
        self.visits_left -= 1
        if self.visits_left < 0:
            raise InputError(
                f"{self.name}: more than {MAX_LOOSE_VALUES:,} of its values are in no table of times and values. "
                "Check that it is the right file, or name its fields in market.columns."
            )
        if isinstance(node, list):
            if table := self._from_list(node, facts, header):
                yield table
            else:
                for item in node:
                    yield from self.tables(item, facts, depth + 1)
        elif isinstance(node, dict):
            facts = facts | _facts(node)
            if table := self._from_object(node, facts):
                yield table
                yield from self.tables(node.get("events"), facts, depth + 1)  # splits and dividends beside prices
                return
            header = _listed_header(node)
            for key, value in node.items():
                own = facts | {"symbol" if looks_like_symbol(key) else "member": key}
                yield from self.tables(value, own, depth + 1, header)

    def _is_table(self, names: Sequence[str]) -> bool:
        return bool(meanings_in(names) & _PAYLOAD) or any(plain_name(name) in self.own_names for name in names)

    def _from_list(self, items: list[Any], facts: Facts, header: Sequence[str]) -> Table | None:
        first = items[0] if items else None
        if isinstance(first, dict):
            if len(first) > MAX_COLUMNS:
                return None
            names = [name for item in items[:20] if isinstance(item, dict) for name in _flat(item)]
            is_envelope = _keyed_by_time(first) or any(map(_holds_rows, first.values()))
            if (is_envelope and not (len(items) > 1 and _is_record(_flat(first)))) or not self._is_table(names):
                return None
            return self._from_records(items, items, facts, [])
        if not isinstance(first, list) or not first or any(isinstance(cell, list | dict) for cell in first):
            return None
        skipped = 0
        if not any(looks_like_time(str(cell)) for cell in first[:16]):
            if self._is_table(names := [str(cell) for cell in first]):
                header, skipped = names, 1
            elif not self._is_table(header):
                return None
        rows = [row if isinstance(row, list) else [row] for row in items[skipped:]]
        width = len(first)
        check_width(self.name, width)
        ragged = {index: len(row) for index, row in enumerate(rows) if len(row) != width}
        columns = [[row[index] if index < len(row) else None for row in rows] for index in range(width)]
        return self._table(header if len(header) == width else [], columns, facts, items, skipped, ragged)

    def _from_object(self, node: dict[str, Any], facts: Facts) -> Table | None:
        values = list(node.values())
        if values and looks_like_time(next(iter(node))) and isinstance(values[0], list | str | int | float):
            rows = [[key, *value] if isinstance(value, list) else [key, value] for key, value in node.items()]
            return self._from_list(rows, facts, [])
        if values and all(isinstance(value, dict) and value for value in values):
            key, first = next(iter(node.items()))
            if (looks_like_time(key) or key.isdigit()) and self._is_table(list(_flat(first))):
                return self._from_records(values, None, facts, list(node))
            if self._is_table(list(node)) and not any(isinstance(cell, dict | list) for cell in first.values()):
                keys = list(dict.fromkeys(key for column in values for key in column))
                return self._table(
                    ["", *node], [keys, *([column.get(key) for key in keys] for column in values)], facts
                )
        if isinstance(index := node.get("index"), list) and _holds_rows(node.get("data")) and _listed_header(node):
            rows = [[key, *row] for key, row in zip(index, node["data"], strict=False) if isinstance(row, list)]
            return self._from_list(rows, facts, ["", *_listed_header(node)])
        lengths = [
            len(value)
            for key, value in node.items()
            if _is_column(value) and looks_like_time(str(value[0])) and (key == "ticks" or "time" in meanings_in([key]))
        ]
        if lengths and self._is_table(list(columns := _columns_within(node, 0))):
            own = {key: cells for key, cells in columns.items() if len(cells) == lengths[0] or meanings_in([key])}
            if any(len(cells) != lengths[0] for cells in own.values()):
                raise InputError(f"{self.name}: its lists of times and values differ in length. Download it again.")
            return self._table(list(own), list(own.values()), facts)
        return None

    def _from_records(self, items: list[Any], origin: list[Any] | None, facts: Facts, keys: list[str]) -> Table:
        records = [item if isinstance(item, dict) else {"": item} for item in items]
        if any(isinstance(value, dict) for value in records[0].values()):
            records = [_flat(record) for record in records]
        header = list(dict.fromkeys(key for record in records for key in record))
        check_width(self.name, len(header) * (1 + len(records) // 100_000))
        columns: list[list[Any]] = [[record.get(key) for record in records] for key in header]
        if keys:
            header, columns = ["", *header], [keys, *columns]
        return self._table(header, columns, facts, origin)

    def _table(
        self,
        header: Sequence[str],
        columns: Sequence[Sequence[Any]],
        facts: Facts,
        origin: list[Any] | None = None,
        skipped: int = 0,
        ragged: dict[int, int] | None = None,
    ) -> Table:
        lines = self.lines if origin is self.documents else None

        def locate(row: int) -> str:
            return f"line {lines[row + skipped]}" if lines else f"record {row + skipped + 1}"

        return Table(self.name, header, [column_of(cells) for cells in columns], locate, facts, ragged or {})


def _is_column(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and not isinstance(value[0], list | dict)


def _keyed_by_time(node: dict[str, Any]) -> bool:
    return looks_like_time(next(iter(node), ""))


def _is_record(members: dict[str, Any]) -> bool:
    found = meanings_in(key for key, value in members.items() if not isinstance(value, list | dict))
    return "time" in found and bool(found & _PAYLOAD)


def _holds_rows(value: Any, depth: int = 0) -> bool:
    """Whether a member is itself a table, which makes its parent an envelope."""
    first = value[0] if isinstance(value, list) and value else None
    if isinstance(first, dict):
        found = meanings_in(first)
        return "time" in found and bool(found & _PAYLOAD)
    if isinstance(value, dict):
        inside = value.values() if depth < 3 else ()
        return _keyed_by_time(value) or any(_is_column(inner) or _holds_rows(inner, depth + 1) for inner in inside)
    return isinstance(first, list) or (isinstance(value, list) and isinstance(first, int | float) and len(value) > 1)


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """A record with the members of its objects beside its own: {"time": 1, "mid": {"o": 2}}."""
    flat = dict(record)
    for key in sorted(record, key=lambda key: key != "mid"):
        if isinstance(record[key], dict) and not meanings_in([key]) & {"source", "tickers", "symbol"}:
            del flat[key]
            flat = {**record[key], **flat}
    return flat


def _columns_within(node: Any, depth: int) -> dict[str, list[Any]]:
    members = node[0] if isinstance(node, list) and len(node) == 1 else node
    if not isinstance(members, dict) or depth > 3:
        return {}
    columns: dict[str, list[Any]] = {}
    for key, value in members.items():
        columns |= {key: value} if _is_column(value) else _columns_within(value, depth + 1)
    return columns


def _listed_header(node: dict[str, Any]) -> list[str]:
    listed = next((value for key, value in node.items() if plain_name(key) in _HEADER_KEYS), None)
    if not isinstance(listed, list):
        return []
    return [str(item.get("name", "") if isinstance(item, dict) else item) for item in listed]


def _facts(node: dict[str, Any]) -> Facts:
    if len(node) > 200:
        return {}
    described = [value for key, value in node.items() if isinstance(value, dict) and "meta" in key.lower()]
    return {
        fact: value
        for members in (node, *described)
        for key, value in members.items()
        if isinstance(value, str) and value and (fact := fact_of(key))
    }
