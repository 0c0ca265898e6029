"""A file that lists the points of a sweep."""

import csv
import io
import json
from pathlib import Path
from typing import Any

from backtape.adapters.specs import parse_setting, read_toml
from backtape.events.errors import InputError

_EXAMPLE = '[{"agent.params.fast": 10, "agent.params.slow": 50}]'


def read_points(path: Path) -> list[Any]:
    """JSON, JSON Lines, TOML with a `[[points]]` table for each, or CSV with a column for each key."""
    if path.suffix.lower() == ".toml":
        return _listed(read_toml(path), path)
    try:
        text = path.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        cause = (getattr(error, "strerror", None) or "it is not UTF-8 text").lower()
        raise InputError(f"{path} cannot be read ({cause}). Name a JSON, TOML or CSV file of points.") from None
    if not text.lstrip().startswith(("[", "{")):
        return _csv_points(text, path)
    try:
        documents, rest = [], text.strip()
        while rest:
            document, end = json.JSONDecoder().raw_decode(rest)
            documents.append(document)
            rest = rest[end:].lstrip()
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}). Write it like {_EXAMPLE}.") from None
    is_one_list = len(documents) == 1 and (isinstance(documents[0], list) or "points" in documents[0])
    return _listed(documents[0], path) if is_one_list else documents


def _listed(document: Any, path: Path) -> list[Any]:
    points = document.get("points") if isinstance(document, dict) else document
    if not isinstance(points, list):
        raise InputError(f"{path} has no list of points. In TOML, begin each with [[points]].")
    return points


def _csv_points(text: str, path: Path) -> list[Any]:
    """An empty cell leaves the spec's own value."""
    try:
        header, *rows = [*csv.reader(io.StringIO(text))] or [[]]
    except csv.Error as error:
        raise InputError(f"{path} is not CSV ({error}). Give it a column for each key.") from None
    if len(set(header)) < len(header):
        raise InputError(f"{path}, line 1: two columns have the same key. Remove one.")
    points = []
    for line, row in enumerate(rows, 2):
        if row and len(row) != len(header):
            raise InputError(f"{path}, line {line} has {len(row)} cells, and the header {len(header)}. Fix the row.")
        if cells := [f"{key}={cell}" for key, cell in zip(header, row, strict=False) if cell.strip()]:
            points.append(dict(map(parse_setting, cells)))
    return points
