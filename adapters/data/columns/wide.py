"""Tables with columns for each of several symbols, under a header of one row."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np

from backtape.adapters.data.cells.meanings import PRICES, meaning_of, meanings_in
from backtape.adapters.data.cells.samples import mostly_times, numeric_columns
from backtape.adapters.data.columns.headerless import hold_bars
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.table import Table
from backtape.engine.market.columns import Floats
from backtape.events.errors import InputError

_TICKER = re.compile(r"\^?[A-Z0-9][A-Z0-9./:_=&^-]{0,30}( [A-Z]{2} Equity| Index| Comdty| Curncy)?")
_WORD = re.compile(r"[^\W\d_][\w.&^=-]{0,30}")
_QUOTE = re.compile(r"(?i)(bid|ask|offer|mid)($|_|price|size|open|close)")
_COUNTER = re.compile(r"(?i)\W*|index|unnamed.*|level_0")
_FIELD = r"(?P<field>(?i:adj[ _.]?close|adjusted|open|high|low|close|volume|dividends|stock[ _]splits))"
_NAME = r"(?P<symbol>\^?[A-Za-z0-9][A-Za-z0-9./:=&-]{0,30})"
_PAIRS = [
    re.compile(rf"\(?'?{first}(?:'?, '?|[ _.|-]){second}'?\)?") for first, second in ((_FIELD, _NAME), (_NAME, _FIELD))
]
_QUALIFIER = re.compile(r"(?i)bid|ask|mid|adj(usted)?|unadj(usted)?|raw|prev|px|ha|mark|index|price|time|[xy]|\d{1,2}")


def split_wide(table: Table, reading: Reading) -> list[Table]:
    if not table.header or "symbol" in table.facts or reading.spec.columns.keys() & set(PRICES):
        return [table]
    return _by_suffix(table) or _closes(table, reading) or [table]


def _by_suffix(table: Table) -> list[Table] | None:
    """Close_AAPL, AAPL.Close or ('Close', 'AAPL'), as flattened frames have them."""
    if meanings_in(table.header) >= set(PRICES) and not any(name.startswith("(") for name in table.header):
        return None
    matches = [next(filter(None, (pair.fullmatch(name) for pair in _PAIRS)), None) for name in table.header]
    matches = [match if match and not _QUALIFIER.fullmatch(match["symbol"]) else None for match in matches]
    if len({match["symbol"] for match in matches if match and match["field"].lower() == "close"}) < 2:
        return None
    header = [
        re.sub("(?i)adjusted", "Adj Close", match["field"]) if match else name.strip("(', )")
        for match, name in zip(matches, table.header, strict=True)
    ]
    tables = replace(table, header=header).by_symbol([match["symbol"] if match else "" for match in matches])
    return [replace(one, facts={**one.facts, "layout": "columns"}) for one in tables]


def _closes(table: Table, reading: Reading) -> list[Table] | None:
    """Date,AAPL,MSFT,C. Some tickers are also names of columns, so most of them must be no such name."""
    if not len(table) or meanings_in(table.header) >= set(PRICES) or any(map(_QUOTE.match, table.header)):
        return None
    times = [index for index, name in enumerate(table.header) if _is_time(table, index, name)]
    named = [index for index, name in enumerate(table.header) if index not in times and not _COUNTER.fullmatch(name)]
    try:
        numbers = numeric_columns(table, named, reading.spec.decimal) if times else {}
    except InputError:
        return None
    if meanings_in(table.header[index] for index in named if index not in numbers) & {"symbol", "title", "direction"}:
        return None
    own = [index for index in numbers if _TICKER.fullmatch(table.header[index])]
    are_tickers = 2 * len(own) > len(numbers)
    own = own if are_tickers else list(numbers)
    names, columns = [table.header[index] for index in own], [numbers[index] for index in own]
    if not _name_symbols(names, are_tickers) or hold_bars(columns) or (not are_tickers and _are_alike(columns)):
        return None
    if others := [table.label(index) for index in named if index not in own]:
        reading.warn(table.name, f"columns that are not a symbol's closes were left out: {', '.join(others[:8])}.")
    header = ["close" if index in own else name if index in times else "-" for index, name in enumerate(table.header)]
    symbols = [_symbol(name) if index in own else "" for index, name in enumerate(table.header)]
    tables = replace(table, header=header).by_symbol(symbols)
    return [replace(one, facts={**one.facts, "layout": "columns"}) for one in tables]


def _name_symbols(names: list[str], are_tickers: bool) -> bool:
    meant = [name for name in names if len(name) > 1 and meaning_of(name)]
    if not names or len(set(map(_symbol, names))) < len(names):
        return False
    return (
        3 * len(meant) <= len(names)
        if are_tickers
        else len(names) > 1 and not meant and all(map(_WORD.fullmatch, names))
    )


def _are_alike(columns: list[Floats]) -> bool:
    """A few columns of which two hardly differ may be one symbol's prices, under names that are not known."""
    pairs = combinations(columns, 2) if len(columns) <= 6 else ()
    return any((np.abs(one - other) <= 0.03 * one).mean() > 0.8 for one, other in pairs)


def _symbol(name: str) -> str:
    return name.split()[0].upper()


def _is_time(table: Table, column: int, name: str) -> bool:
    if column == 0 and mostly_times(table, 0):
        return True
    is_named = len(name) > 2 and "time" in meanings_in([name])
    return is_named and (column < 3 or not name.isupper() or mostly_times(table, column))  # DAY is a ticker too
