"""Tables with columns for each of several symbols, under a header of one row."""

import re
from contextlib import suppress
from dataclasses import replace

from backtape.adapters.data.cells.meanings import PRICES, meaning_of, meanings_in, plain_name
from backtape.adapters.data.cells.samples import mostly_times, numeric_columns
from backtape.adapters.data.columns.headerless import hold_bars
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.table import Table
from backtape.events.errors import InputError

_TICKER = re.compile(r"\^?[A-Z0-9][A-Z0-9./:_=&^-]{0,30}( [A-Z]{2} Equity| Index| Comdty| Curncy)?|[a-z]{1,5}(usdt?)?")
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
    shaped = [index for index, name in enumerate(table.header) if _TICKER.fullmatch(name)]
    if not shaped or not len(table) or len(meanings_in(table.header) & set(PRICES)) == len(PRICES):
        return None
    times = [index for index, name in enumerate(table.header[:3]) if _is_time(table, index, name)]
    counters = [index for index, name in enumerate(table.header[:1]) if not plain_name(name)]
    own = [index for index in range(len(table.header)) if index not in times and index not in counters]
    names = [table.header[index] for index in own]
    meant = [name for name in names if len(name) > 1 and meaning_of(name)]
    if not times or not own or not set(own) <= set(shaped) or len(set(names)) < len(names):
        return None
    if 3 * len(meant) > len(names) or (len(names) == 1 and not names[0].isupper()):
        return None
    with suppress(InputError):
        numbers = numeric_columns(table, own, reading.spec.decimal)
        if len(numbers) == len(own) and not hold_bars(list(numbers.values())):
            header = ["close" if index in own else name for index, name in enumerate(table.header)]
            symbols = [_symbol(name) if index in own else "" for index, name in enumerate(table.header)]
            tables = replace(table, header=header).by_symbol(symbols)
            return [replace(one, facts={**one.facts, "layout": "columns"}) for one in tables]
    return None


def _symbol(name: str) -> str:
    return name.split()[0].upper()


def _is_time(table: Table, column: int, name: str) -> bool:
    if column == 0 and mostly_times(table, 0):
        return True
    return len(name) > 2 and "time" in meanings_in([name])
