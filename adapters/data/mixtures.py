"""Rows that would be joined under one symbol, though they may be of different instruments."""

import json
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from backtape.adapters.data.cells.meanings import plain_name
from backtape.adapters.data.cells.numbers import looks_like_number
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.series import Series, same_asset
from backtape.adapters.data.table import Table, as_text, distinct
from backtape.engine.market.columns import Times
from backtape.events.errors import InputError
from backtape.events.times import to_iso

_TELLS_APART = re.compile(
    r"series|sctysrs|exchange(name|id|code)?|exch|venue|board(id)?|segment|market(type)?|mic|publisherid"
    r"|expiry(date|dt)?|expiration(date)?|xprydt|maturity|contract(month|type)?|strike(price|pr)?|strkpric"
    r"|option(type|typ)|optntp|putcall|right|currency|pricetype|instrument(type|id)?"
)
_READ = ("symbol", "time", "clock", "close_time", "open", "high", "low", "close", "volume", "rate", "direction")
_SEAM_JUMP = 1.25  # from one file's last price to the next one's first


def check_one_series(rows: Rows, series: Series) -> None:
    """One symbol's rows of one table. Names the column that tells two series apart, where there is one."""
    table, own = rows.table, series.origins - rows.origins[0]
    read = {column for meaning, column in rows.layout.items() if meaning in _READ}
    others = [index for index in range(min(len(table.columns), 64)) if index not in read]
    named = [index for index in others if table.header and _TELLS_APART.fullmatch(plain_name(table.header[index]))]
    if others and "trades" not in series.facts and (pair := _first_conflict(series)) is not None:
        for column in [*named, *(index for index in others if index not in named)]:
            one, other = (as_text(table.columns[column].slice(int(own[row]), 1))[0].as_py() for row in pair)
            if one != other and (column in named or _is_label(table, column, (one, other))):
                raise InputError(
                    f"{rows.reading.places(*series.origins[list(pair)])}: conflicting duplicates at "
                    f"{to_iso(int(series.at[pair[0]]))}, which differ in {table.label(column)} ({one!r} and "
                    f"{other!r}). If that tells series apart, keep one, like {_where(table, column, one)}."
                )
    for column in named:
        if len(texts := _texts_of(table, column, own)) > 1:
            rows.reading.warn(
                table.name,
                f"rows that differ in {table.label(column)} ({texts[0]!r} and {texts[1]!r}) were joined under one "
                f"symbol. If they are different series, keep one, like {_where(table, column, texts[0])}.",
            )


def _first_conflict(series: Series) -> tuple[int, int] | None:
    if (series.at[1:] > series.at[:-1]).all() or (series.at[1:] < series.at[:-1]).all():
        return None
    order = np.argsort(series.at, kind="stable")
    at, values = series.at[order], series.values["rate" if "rate" in series.values else "close"][order]
    conflicts = np.flatnonzero((at[1:] == at[:-1]) & (values[1:] != values[:-1]))
    return (int(order[conflicts[0]]), int(order[conflicts[0] + 1])) if len(conflicts) else None


def _is_label(table: Table, column: int, texts: tuple[str, str]) -> bool:
    """A few words or codes that repeat, and so no figure, time or id."""
    is_code = all(re.fullmatch(r"\d{1,4} ?(m|min|h|d|w|mo)?", text) for text in texts)
    if not is_code and any(looks_like_number(text) and not text[:1].isalpha() for text in texts):
        return False
    most = max(2, len(table) // 2)
    return len(distinct(as_text(table.columns[column]))[0]) <= (min(most, 10) if is_code else most)


def _texts_of(table: Table, column: int, rows: Times) -> list[str]:
    cells = table.columns[column] if len(rows) == len(table) else table.columns[column].take(rows)
    return [text for text in distinct(as_text(cells))[0] if text]


def _where(table: Table, column: int, value: str) -> str:
    name = table.header[column] if table.header and table.header[column] else str(column + 1)
    key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)
    return f"market.where = {{ {key} = {json.dumps(value, ensure_ascii=False)} }}"


def check_one_instrument(symbol: str, parts: Sequence[Series], reading: Reading) -> None:
    """One symbol's tables. Their `instrument` facts say what each file calls its own."""
    ordered = sorted(parts, key=lambda part: int(part.at.min())) if len(parts) > 1 else parts
    for earlier, later in pairwise(ordered):
        one, other = (reading.name(part.origins[0]) for part in (earlier, later))
        own, other_own = earlier.facts.get("instrument", ""), later.facts.get("instrument", "")
        differ = bool(own and other_own) and own != other_own and same_asset(own, [other_own]) is None
        is_guess = "guessed_symbol" in earlier.facts and "guessed_symbol" in later.facts
        jump = _jump(earlier, later) if one != other else ""
        remedy = 'If they are different instruments, list each under its own symbol, like { A = "a.csv", B = "b.csv" }.'
        if differ and is_guess and (jump or later.at.min() < earlier.at.max()):
            raise InputError(
                f"{one} and {other} would be joined as {symbol}, but their names differ and "
                f"{jump or 'their times overlap'}. {remedy} If they are one, list both under that symbol."
            )
        if differ or (jump and is_guess):
            cause = f"they name different instruments ({own}, {other_own})" if differ else jump
            reading.warn(f"{one} and {other}", f"joined as {symbol}, though {cause}. {remedy}")


def _jump(earlier: Series, later: Series) -> str:
    if "close" not in earlier.values or later.at.min() <= earlier.at.max():
        return ""
    last, first = earlier.values["close"][earlier.at.argmax()], later.values["open"][later.at.argmin()]
    return f"the price jumps from {last:g} to {first:g}" if max(last / first, first / last) > _SEAM_JUMP else ""
