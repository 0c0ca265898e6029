"""Numbers as people write them: decimal commas, thousands separators, currency signs, 1.2K and 0.01%."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtape.adapters.data.table import Column, Table, as_numpy, as_text, cast_or_none
from backtape.engine.market.columns import Floats
from backtape.events.errors import InputError

_SPACE = r"\s\x{a0}\x{202f}\x{2009}"
_CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|USD[TC]?|EUR|GBP|JPY|CHF|CAD|AUD|CNY|HKD|INR|BTC|ETH|kr\.?|zł)"
# Each rewrite is (a quick test for whether any cell needs it, the pattern, its replacement).
_REWRITES = (
    (r"^['=]", r"""^'|^="(.*)"$""", r"\1"),
    (r"[\x{2212}\x{2013}]", r"[\x{2212}\x{2013}]", "-"),
    (r"[\p{Sc}A-Zz]|kr", rf"^([-+(]?)[{_SPACE}]*{_CURRENCY}[{_SPACE}]*|[{_SPACE}]*{_CURRENCY}(\)?)$", r"\1\2"),
    (r"\)$|-$", r"^\((.+)\)$|^(.+)-$", r"-\1\2"),
    (rf"[{_SPACE}'\x{{2019}}_]", rf"[{_SPACE}'\x{{2019}}_](\d\d\d|[KkMmBb%]$)", r"\1"),
    (r"[Kk]$", r"[Kk]$", "e3"),
    (r"[Mm]$", r"[Mm]$", "e6"),
    (r"[Bb]$", r"[Bb]$", "e9"),
    (r"[万萬만]$", r"[万萬만]$", "e4"),
    (r"[亿億억]$", r"[亿億억]$", "e8"),
)
_EITHER = r"^[-+]?[1-9]\d{{0,2}}{mark}\d{{3}}$"  # 1,234 is a thousand and more, or one and a bit
_FORM = r"^[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}})(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?$"
_FORMS = {".": _FORM.format(mark=r"\.", group=","), ",": _FORM.format(mark=",", group=r"\.")}
_NUMBER_LIKE = re.compile(r"[-+\u2212(]?\D{0,4}\d[\d.,'\s\u2019]*(e[-+]?\d+)?\D{0,5}", re.IGNORECASE)


def looks_like_number(text: str) -> bool:
    return len(text) < 64 and _NUMBER_LIKE.fullmatch(text) is not None


def read_numbers(table: Table, columns: Sequence[int], decimal: str | None, *, percent: bool = False) -> list[Floats]:
    """NaN stands for a cell that is blank or no number. One decimal mark holds for all of the columns."""
    clean = [_clean(table.columns[index], decimal) for index in columns]
    if all(values is not None for values in clean):
        return [values for values in clean if values is not None]
    texts = {
        index: _undecorated(table.columns[index], percent) for index in columns if not _is_typed(table.columns[index])
    }
    mark = decimal or _decimal_mark(table, texts)
    return [
        values if values is not None and index not in texts else _parse(texts[index], mark)
        for index, values in zip(columns, clean, strict=True)
    ]


def whole_numbers(column: Column) -> Floats:
    """Counts such as epoch times, which a spreadsheet may have grouped with either mark."""
    text = _undecorated(column, percent=False)
    with_point = _parse(text, ".")
    return np.where(np.isnan(with_point), _parse(text, ","), with_point)


def _is_typed(column: Column) -> bool:
    kind = column.type
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def _clean(column: Column, decimal: str | None) -> Floats | None:
    if pa.types.is_float64(column.type) or pa.types.is_integer(column.type):
        return as_numpy(column).astype(np.float64, copy=False)
    if _is_typed(column):  # through text, so that a 32-bit 1.1 does not become 1.10000002
        return as_numpy(column.cast(pa.string()).cast(pa.float64()))
    if decimal == "," or pa.types.is_boolean(column.type):
        return None
    numbers = cast_or_none(column, pa.float64())
    return None if numbers is None else as_numpy(numbers)


def _undecorated(column: Column, percent: bool) -> Column:
    text = as_text(column)
    if pc.any(pc.match_substring_regex(text, r"[^0-9.,]")).as_py():
        for needed, pattern, replacement in (*_REWRITES, *([("%$", "%$", "e-2")] if percent else [])):
            if pc.any(pc.match_substring_regex(text, needed)).as_py():
                text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _decimal_mark(table: Table, texts: dict[int, Column]) -> str:
    votes = {".": 0, ",": 0}
    for text in texts.values():
        fits = {mark: as_numpy(pc.match_substring_regex(text, form)) for mark, form in _FORMS.items()}
        votes["."] += int((fits["."] & ~fits[","]).sum())
        votes[","] += int((fits[","] & ~fits["."]).sum())
    if votes["."] != votes[","]:
        return max(votes, key=votes.__getitem__)
    for index, text in texts.items():
        either = as_numpy(pc.match_substring_regex(text, _EITHER.format(mark=",")))
        if either.any():
            row = int(either.argmax())
            raise InputError(
                f"{table.name}, {table.locate(row)}: the comma in {table.cell(index, row)} may mark decimals or "
                'thousands, and no other number settles it. Set market.decimal = "," or ".".'
            )
    return "."


def _parse(text: Column, mark: str) -> Floats:
    valid = pc.if_else(pc.match_substring_regex(text, _FORMS[mark]), text, None)
    plain = pc.replace_substring(valid, "," if mark == "." else ".", "")
    return as_numpy((pc.replace_substring(plain, ",", ".") if mark == "," else plain).cast(pa.float64()))
