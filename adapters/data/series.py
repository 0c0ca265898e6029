"""One symbol's rows, gathered from any number of tables, in time order and without repeats."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtape.adapters.data.cells.file_names import instrument_in_name
from backtape.adapters.data.cells.meanings import plain_name
from backtape.adapters.data.reading import Reading, count
from backtape.adapters.data.rows import Rows
from backtape.engine.market.columns import Times
from backtape.events.errors import InputError
from backtape.events.names import checked_symbol
from backtape.events.times import to_iso

_MAY_DIFFER = ("close_at", "exact_at", "prev_close", "adj_close", "adj_factor")  # between two downloads of one row


@dataclass(frozen=True, slots=True)
class Series:
    at: Times
    values: dict[str, NDArray[Any]]
    origins: Times
    zone: tzinfo
    facts: dict[str, str] = field(default_factory=dict)

    def take(self, rows: NDArray[Any]) -> "Series":
        values = {key: column[rows] for key, column in self.values.items()}
        return replace(self, at=self.at[rows], values=values, origins=self.origins[rows])


def by_symbol(rows: Rows, series: Series, listed: str | None, fallback: str) -> Iterator[tuple[str, Series]]:
    """The kept rows under their symbols. The key that a file is listed under renames one symbol, or picks it out."""
    table, symbols = rows.table, rows.symbols()
    if symbols is None:
        symbol = listed or checked_symbol(table.facts.get("symbol", fallback), table.name)
        if "symbol" in table.facts:
            series = replace(series, facts={**series.facts, "instrument": table.facts["symbol"]})
        elif listed is None:
            named = instrument_in_name(table.facts.get("file", ""))
            series = replace(series, facts={**series.facts, "instrument": named, "guessed_symbol": "yes"})
        if rows.kept.any():
            yield symbol, series if rows.kept.all() else series.take(rows.kept)
        return
    names, which = symbols
    if "" in names:
        rows.reject(which == names.index(""), lambda _: "the row has no symbol")
    kept = np.flatnonzero(rows.kept)
    kept = kept[np.argsort(which[kept], kind="stable")]
    groups = {names[which[g[0]]]: g for g in np.split(kept, np.flatnonzero(np.diff(which[kept])) + 1) if len(g)}
    groups = _join_spellings(groups, series.at, rows)
    if listed is not None and groups:
        picked = pick_symbol(listed, list(groups), table.name)
        groups, series = {listed: groups[picked]}, replace(series, facts={**series.facts, "instrument": picked})
    for name, group in groups.items():
        yield checked_symbol(name, table.name), series if len(group) == len(series.at) else series.take(group)


def _join_spellings(groups: dict[str, Times], at: Times, rows: Rows) -> dict[str, Times]:
    """btc among rows of BTC is BTC. Spellings that share a time are two symbols, as BCpC and BCPC really are."""
    joined: dict[str, Times] = {}
    usual: dict[str, str] = {}
    for name in sorted(groups, key=lambda name: (-len(groups[name]), name)):
        other = usual.setdefault(plain_name(name), name)
        if other == name or np.isin(at[groups[name]], at[joined[other]]).any():
            joined[name] = groups[name]
        else:
            joined[other] = np.union1d(joined[other], groups[name])
            rows.reading.warn(rows.table.name, f"the symbol {name!r} was read as {other!r}.")
    return joined


def pick_symbol(listed: str, held: Sequence[str], name: str) -> str:
    picked = held[0] if len(held) == 1 else same_asset(listed, held)
    if picked is None:
        raise InputError(
            f"{name} holds {len(held)} symbols ({', '.join(sorted(held)[:5])}), and {listed!r} is not one of them. "
            "List it under one that it holds, or on its own to read them all."
        )
    return picked


def same_asset(symbol: str, known: Sequence[str]) -> str | None:
    """The one known symbol that this is another spelling of: BTC, btc-usdt and BTC/USDT:USDT all meet BTCUSDT."""
    if symbol in known:
        return symbol

    def letters(text: str) -> str:
        return "".join(filter(str.isalnum, text.upper()))

    for endings in (
        ("",),
        (
            "USDT",
            "USDC",
            "USD",
            "PERP",
            "SWAP",
            "USDTUSDT",
            "USDCUSDC",
            "USDTSWAP",
            "USDTPERP",
            "PERPETUAL",
            "USDTPERPETUAL",
        ),
    ):
        own = letters(symbol)
        found = [
            other
            for other in known
            if own and any(own + end == letters(other) or letters(other) + end == own for end in endings)
        ]
        if found:
            return found[0] if len(found) == 1 else None
    return None


def concatenate(parts: Sequence[Series]) -> Series:
    """A column that one part lacks is 0 there. A fact stays if it is true of all."""
    first = parts[0]
    if len(parts) == 1:
        return first
    keys = dict.fromkeys(key for part in parts for key in part.values)
    return Series(
        np.concatenate([part.at for part in parts]),
        {key: np.concatenate([part.values.get(key, np.zeros(len(part.at))) for part in parts]) for key in keys},
        np.concatenate([part.origins for part in parts]),
        first.zone,
        {key: value for key, value in first.facts.items() if all(part.facts.get(key) == value for part in parts)},
    )


def merge(parts: Sequence[Series], what: str, reading: Reading) -> Series:
    """Identical repeats collapse. Rows that share a time and differ are an error, whatever `on_bad_row` says."""
    series = concatenate(parts)
    if (series.at[1:] > series.at[:-1]).all():
        return series
    series = series.take(np.argsort(series.at, kind="stable"))
    repeats = np.flatnonzero(series.at[1:] == series.at[:-1])
    if not len(repeats):
        return series
    for key, column in series.values.items():
        if key not in _MAY_DIFFER and len(conflicts := repeats[column[repeats] != column[repeats + 1]]):
            row = int(conflicts[0])
            raise InputError(
                f"{reading.places(*series.origins[row : row + 2])}: conflicting duplicates: two {what} at "
                f"{to_iso(int(series.at[row]))}, with {key} {column[row]} and {column[row + 1]}. "
                "Remove one; if they belong to different symbols or bar lengths, list them apart."
            )
    reading.warn(
        reading.name(series.origins[repeats[0]]), f"collapsed {count(len(repeats), 'identical duplicate row')}."
    )
    return series.take(np.delete(np.arange(len(series.at)), repeats + 1))
