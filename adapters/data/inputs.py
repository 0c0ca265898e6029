"""A spec's sources as tables of one kind, each with the symbol that it stands for."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from backtape.adapters.data.cells.file_names import symbol_in_name
from backtape.adapters.data.columns.layout import find_layout, kind_of
from backtape.adapters.data.columns.wide import split_wide
from backtape.adapters.data.formats.files import read_tables
from backtape.adapters.data.mixtures import check_one_series
from backtape.adapters.data.reading import Reading
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.series import Series, by_symbol, pick_symbol, same_asset
from backtape.adapters.data.sources import Source
from backtape.adapters.data.where import Selection
from backtape.events.errors import InputError, did_you_mean

UNNAMED = "ASSET"  # the symbol of bars that nothing names


@dataclass(frozen=True, slots=True)
class Input:
    rows: Rows
    kind: str
    listed: str | None  # the key that the spec lists it under
    fallback: str  # the symbol in its file's name


def read_inputs(sources: Sequence[Source], kind: str | None, reading: Reading) -> Iterator[Input]:
    """One source at a time, so that only one file's text is in memory. Without a `kind`, the first table sets it."""
    folders = {source.content.parent for source in sources if isinstance(source.content, Path) and not source.symbol}
    selection = Selection(reading)
    for source in sources:
        tables = selection.of(read_tables(source, reading))
        if kind in (None, "bars"):
            tables = [own for table in tables for own in split_wide(table, reading)]
        if not tables:
            continue
        found = [Rows(table, find_layout(table, reading), reading) for table in tables]
        kind = kind or next(filter(None, (kind_of(rows.table, rows.layout) for rows in found)), None)
        kind = kind or ("news" if found[0].layout.keys() & {"source", "tickers", "summary"} else "bars")
        yield from _wanted(source, found, kind, name_by_folder=len(folders) > 1)
    selection.finish(needs_rows=kind not in ("news", "actions"))


def _wanted(source: Source, found: list[Rows], kind: str, *, name_by_folder: bool) -> list[Input]:
    """An archive, workbook or reply may hold several tables, of which those of this kind and symbol are wanted."""
    if len(found) > 1:
        kinds = [kind_of(rows.table, rows.layout) for rows in found]
        for rows in [rows for rows, own in zip(found, kinds, strict=True) if own is None and kind in kinds]:
            rows.reading.warn(rows.table.name, f"a table whose columns are not those of {kind} was left out.")
        if kind == "bars" and {"bars", "actions"} <= set(kinds) and found[0].reading.spec.actions is None:
            text = "also holds splits or dividends. To use them, list it under market.actions too."
            found[0].reading.warn(found[0].table.name, text)
        found = [rows for rows, own in zip(found, kinds, strict=True) if own == kind] or found[:1]
    if not any(len(rows.table) for rows in found) and kind in ("bars", "funding"):
        raise InputError(f"{found[0].table.name} has no rows. Check that it was saved in full.")
    path = source.content if isinstance(source.content, Path) else None
    outer = path and (symbol_in_name(path.name) or (name_by_folder and symbol_in_name(path.parent.name)))
    inputs = [
        Input(rows, kind, source.symbol, symbol_in_name(rows.table.facts.get("file", "")) or outer or UNNAMED)
        for rows in found
    ]
    if source.symbol is None:
        return inputs
    held = [one.rows.table.facts.get("symbol", one.fallback) for one in inputs]
    picked = pick_symbol(source.symbol, list(dict.fromkeys(held)), found[0].table.name)
    return [one for one, symbol in zip(inputs, held, strict=True) if symbol == picked]


def gather(inputs: Iterable[Input], read: Callable[[Rows], Series]) -> dict[str, list[Series]]:
    parts: dict[str, list[Series]] = {}
    for one in inputs:
        for symbol, series in by_symbol(one.rows, read(one.rows), one.listed, one.fallback):
            if one.kind != "actions":
                check_one_series(one.rows, series)
            parts.setdefault(symbol, []).append(series)
        if one.kind != "actions" and "layout" not in one.rows.table.facts:
            one.rows.require_some()
        elif one.kind != "actions" and not one.rows.kept.any():
            name = about(one.rows.table.name, one.rows.table.facts["symbol"])
            one.rows.reading.warn(name, f"{one.rows.table.facts['symbol']} has no values at all, so it was left out.")
    return dict(sorted(parts.items()))


def with_bars(symbol: str, known: Sequence[str], *, alone: bool) -> str | None:
    """The symbol of the bars that these rows belong to. A lone symbol without a name meets any other lone one."""
    return known[0] if alone and len(known) == 1 and UNNAMED in (symbol, known[0]) else same_asset(symbol, known)


def under_traded_symbols(
    gathered: dict[str, list[Series]], known: Sequence[str], key: str, reading: Reading
) -> dict[str, list[Series]]:
    """Funding or mark prices, which the spec lists under `key`, by the symbols of the bars that they belong to."""
    what = "mark pricing" if key == "mark" else key
    parts: dict[str, list[Series]] = {}
    owners = {symbol: with_bars(symbol, known, alone=len(gathered) == 1) for symbol in gathered}
    for symbol, found in gathered.items():
        name = reading.name(found[0].origins[0])
        if owner := owners[symbol]:
            parts.setdefault(owner, []).extend(found)
        elif set(known) <= set(owners.values()):  # so it cannot be a misspelling of one that has none
            reading.warn(about(name, symbol), f"the {what} of a symbol without bars was left out.")
        else:
            raise InputError(
                f"{name}: there is {what} for {symbol!r}, which has no bars. {did_you_mean(symbol, known)} "
                f'List each file under its symbol: {key} = {{ SYMBOL = "file" }}.'
            )
    return parts


def about(name: str, symbol: str) -> str:
    return name if symbol == UNNAMED or symbol.upper() in name.upper() else f"{name} ({symbol})"
