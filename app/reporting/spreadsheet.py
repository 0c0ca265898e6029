"""CSV that a spreadsheet opens correctly: numbers stay numbers, and text never becomes a formula."""

import csv
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from numbers import Integral, Real
from pathlib import Path
from typing import TextIO

import msgspec

from backtape.reporting.files import replacing

# Spreadsheets skip blanks and control characters before a sign, and some read the full-width signs too.
_FORMULA = re.compile(r"[\t\r\n]|[\s\x00-\x1f\ufeff]*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_LONGEST_TEXT = 32_000  # Excel spills what is beyond 32,767 characters into new cells, unguarded


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with replacing(path, "utf-8-sig") as file:  # without the mark, Excel assumes the system's code page
        write_rows(file, header, rows)


def write_rows(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Pass numbers as numbers: "-1.5" is text, and is guarded like any other."""
    writer = csv.writer(file)
    writer.writerow(map(cell, header))
    writer.writerows(map(cell, row) for row in rows)


def cell(value: object) -> str:
    match value:
        case None:
            return ""
        case bool():
            return str(value).upper()
        case int() | Integral():
            return str(value)
        case float() | Real():
            return repr(float(value) + 0.0) if math.isfinite(value) else ""
        case Decimal():
            return f"{value:f}" if value.is_finite() else ""
        case datetime():  # in UTC, without the T and the Z, which would make it text
            return (value.astimezone(UTC) if value.tzinfo else value).replace(tzinfo=None).isoformat(" ")
        case Mapping() | list() | tuple():
            return _text(msgspec.json.encode(value).decode())
    return _text(str(value))


def _text(text: str) -> str:
    text = text.replace("\0", "\ufffd")
    if len(text) > _LONGEST_TEXT // 2 and len(units := text.encode("utf-16-le", "replace")) > 2 * _LONGEST_TEXT:
        text = units[: 2 * _LONGEST_TEXT].decode("utf-16-le", "ignore") + " [cut short]"
    return f"'{text}" if _FORMULA.match(text) else text
