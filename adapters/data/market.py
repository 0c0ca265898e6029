"""A spec's sources, read and put together."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from backtape.adapters.data.actions import corporate_actions, on_ex_dates, read_actions
from backtape.adapters.data.bars import read_bars
from backtape.adapters.data.file_names import symbol_in_name
from backtape.adapters.data.files import read_tables
from backtape.adapters.data.funding import read_funding
from backtape.adapters.data.layout import find_layout, kind_of
from backtape.adapters.data.lengths import ASK, Length, infer_length, parse_length
from backtape.adapters.data.meanings import PRICES
from backtape.adapters.data.news import in_order, read_news
from backtape.adapters.data.reading import Reading, count
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.series import Series, by_symbol, merge, pick_symbol, same_asset
from backtape.adapters.data.sessions import Sessions, sessions_around
from backtape.adapters.data.sources import Source, sources_of
from backtape.adapters.data.spans import outside_sessions, place_bars
from backtape.adapters.data.suspicions import describe_gaps, describe_jumps, find_gaps, looks_like_heikin_ashi
from backtape.adapters.data.table import Table
from backtape.adapters.data.zones import checked_zone
from backtape.engine.market_data import BarTable, MarketData, Times
from backtape.events.errors import InputError, did_you_mean
from backtape.events.spec import MarketSpec
from backtape.events.ticks import CorporateAction, FundingRate, Headline
from backtape.events.times import DAY_MS, SECOND_MS

UNNAMED = "ASSET"  # the symbol of bars that nothing names


@dataclass(frozen=True, slots=True)
class Instrument:
    bars: BarTable
    series: Series
    length: Length
    gaps: Times


@dataclass(frozen=True, slots=True)
class Input:
    rows: Rows
    listed: str | None  # the key that the spec lists it under
    fallback: str  # the symbol in its file's name


def assemble_market(spec: MarketSpec) -> MarketData:
    reading = start_reading(spec)
    sources = {key: sources_of(spec, key) for key in ("bars", "funding", "news", "actions")}
    if not sources["bars"]:
        raise InputError('market.bars is missing. Name a file of bars, such as bars = "btc-5m.csv".')

    def inputs(kind: str) -> Iterator[Input]:
        folders = {s.content.parent for s in sources[kind] if isinstance(s.content, Path) and s.symbol is None}
        for source in sources[kind]:
            yield from inputs_of(source, read_tables(source, reading), kind, reading, name_by_folder=len(folders) > 1)

    instruments, sessions = load_bars(inputs("bars"), reading)
    funding = load_funding(inputs("funding"), list(instruments), reading)
    news = load_news(inputs("news"), reading)
    actions = load_actions(inputs("actions"), instruments, sessions, reading)
    check_columns_were_found(reading)
    last_close = max(int(instrument.bars.close_at[-1]) for instrument in instruments.values())
    return MarketData(
        bars={symbol: instrument.bars for symbol, instrument in instruments.items()},
        funding=funding,
        news=news,
        actions=actions,
        reopenings=_reopenings(instruments, sessions, reading) if sessions else {},
        utc_offset_ms=sessions.standard_offset_ms(last_close) if sessions else 0,
        warnings=reading.warnings(),
    )


def start_reading(spec: MarketSpec) -> Reading:
    """A wrong option is an error even when no file turns out to need it."""
    for option in ("timezone", "news_timezone"):
        if (name := getattr(spec, option)) is not None:
            checked_zone(name, f"market.{option}")
    if spec.interval is not None:
        parse_length(spec.interval)
    return Reading(spec)


def check_columns_were_found(reading: Reading) -> None:
    for meaning, column in reading.spec.columns.items():
        if meaning not in reading.columns_found:
            raise InputError(f"market.columns.{meaning}: no file has a column {column!r}. Check it against the header.")


def inputs_of(
    source: Source, tables: list[Table], kind: str, reading: Reading, *, name_by_folder: bool = False
) -> list[Input]:
    """An archive, workbook or reply may hold several tables, of which those of this kind and symbol are wanted."""
    found = [Rows(table, find_layout(table, reading), reading) for table in tables]
    if len(found) > 1:
        found = [rows for rows in found if kind_of(rows.table, rows.layout) == kind] or found[:1]
    if not any(len(rows.table) for rows in found) and kind in ("bars", "funding"):
        raise InputError(f"{found[0].table.name} has no rows. Check that it was saved in full.")
    path = source.content if isinstance(source.content, Path) else None
    outer = path and (symbol_in_name(path.name) or (name_by_folder and symbol_in_name(path.parent.name)))
    inputs = [Input(r, source.symbol, symbol_in_name(r.table.facts.get("file", "")) or outer or UNNAMED) for r in found]
    held = [one.rows.table.facts.get("symbol", one.fallback) for one in inputs]
    if source.symbol is None:
        return inputs
    picked = pick_symbol(source.symbol, list(dict.fromkeys(held)), found[0].table.name)
    return [one for one, symbol in zip(inputs, held, strict=True) if symbol == picked]


def _gather(inputs: Iterator[Input], read: Callable[[Rows], Series]) -> dict[str, list[Series]]:
    parts: dict[str, list[Series]] = {}
    for one in inputs:
        for symbol, series in by_symbol(one.rows, read(one.rows), one.listed, one.fallback):
            parts.setdefault(symbol, []).append(series)
        if read is not read_actions and one.rows.table.facts.get("layout") != "wide":
            one.rows.require_some()
    return dict(sorted(parts.items()))


def load_bars(inputs: Iterator[Input], reading: Reading) -> tuple[dict[str, Instrument], Sessions | None]:
    merged = {symbol: merge(parts, f"{symbol} bars", reading) for symbol, parts in _gather(inputs, read_bars).items()}
    if not merged:
        raise InputError("market.bars: no row has prices. Check that the download worked.")
    sessions = sessions_around(reading.spec.calendar, np.concatenate([s.at[[0, -1]] for s in merged.values()]))
    lengths = {symbol: infer_length(series, sessions, reading) for symbol, series in merged.items()}
    known = set(filter(None, lengths.values()))
    instruments = {}
    for symbol, series in merged.items():
        length = lengths[symbol] or (next(iter(known)) if len(known) == 1 else None)
        if length is None:
            raise InputError(
                f"{reading.name(series.origins[0])}: one bar of {symbol} does not show how long it is. {ASK}"
            )
        instruments[symbol] = _instrument(symbol, series, length, sessions, reading)
    return instruments, sessions


def _instrument(symbol: str, series: Series, length: Length, sessions: Sessions | None, reading: Reading) -> Instrument:
    series, opens, closes = place_bars(series, length, sessions, reading)
    columns = (np.ascontiguousarray(series.values[key]) for key in (*PRICES, "volume"))
    bars = BarTable(np.ascontiguousarray(opens), np.ascontiguousarray(closes), *columns)
    name, gaps = reading.name(series.origins[0]), find_gaps(bars, length, sessions)
    if len(gaps):
        reading.warn(_about(name, symbol), describe_gaps(bars, gaps))
    if looks_like_heikin_ashi(bars):
        text = "these look like Heikin-Ashi averages, at which nobody could trade. Export ordinary candles instead."
        reading.warn(_about(name, symbol), text)
    return Instrument(bars, series, length, gaps)


def _about(name: str, symbol: str) -> str:
    return name if symbol == UNNAMED or symbol in name.upper() else f"{name} ({symbol})"


def _with_bars(symbol: str, known: Sequence[str], alone: bool) -> str | None:
    """When one side has no name and each side has one symbol, they are the same."""
    return known[0] if alone and len(known) == 1 and UNNAMED in (symbol, known[0]) else same_asset(symbol, known)


def load_funding(inputs: Iterator[Input], known: Sequence[str] | None, reading: Reading) -> list[FundingRate]:
    gathered = _gather(inputs, read_funding)
    parts: dict[str, list[Series]] = {}
    for symbol, found in gathered.items():
        owner = symbol if known is None else _with_bars(symbol, known, len(gathered) == 1)
        if owner is None:
            raise InputError(
                f"{reading.name(found[0].origins[0])}: there is funding for {symbol!r}, which has no bars. "
                f'{did_you_mean(symbol, known or ())} List each file under its symbol: funding = {{ SYMBOL = "file" }}.'
            )
        parts.setdefault(owner, []).extend(found)
    rates = []
    for symbol, found in parts.items():
        # Venues stamp a payment a few milliseconds late, and two downloads of it need not agree on how many.
        floored = [
            replace(part, at=part.at // SECOND_MS * SECOND_MS, values={**part.values, "exact_at": part.at})
            for part in found
        ]
        series = merge(floored, f"{symbol} funding rates", reading)
        stamps, values = series.values["exact_at"].tolist(), series.values["rate"].tolist()
        rates += [FundingRate(symbol, at, rate) for at, rate in zip(stamps, values, strict=True)]
        if len(gaps := funding_gaps(series.at)):
            text = f"{count(len(gaps), 'gap')} in the funding, first after {reading.line(series.origins[gaps[0]])}. Missing payments are not charged."
            reading.warn(_about(reading.name(series.origins[gaps[0]]), symbol), text)
    return sorted(rates, key=lambda rate: (rate.at // SECOND_MS, rate.symbol))


def funding_gaps(at: Times) -> Times:
    """Steps much longer than those on both sides, or than a day. A lasting change of interval is not a gap."""
    steps = np.diff(at)
    if len(steps) < 2:
        return np.flatnonzero(steps > DAY_MS * 1.5)
    padded = np.concatenate([steps[1:2], steps, steps[-2:-1]])
    return np.flatnonzero((steps > 1.5 * np.maximum(padded[:-2], padded[2:])) | (steps > DAY_MS * 1.5))


def load_news(inputs: Iterator[Input], reading: Reading) -> list[Headline]:
    headlines, name = [], ""
    for one in inputs:
        name = name or one.rows.table.name
        found = read_news(one.rows, one.listed)
        if not found:
            reading.warn(one.rows.table.name, "holds no headlines.")
        headlines += found
    return in_order(headlines, name, reading)


def load_actions(
    inputs: Iterator[Input], instruments: dict[str, Instrument], sessions: Sessions | None, reading: Reading
) -> list[CorporateAction]:
    gathered = _gather(inputs, read_actions)
    listed: dict[str, list[Series]] = {symbol: [] for symbol in instruments}
    for symbol, parts in gathered.items():
        name = reading.name(parts[0].origins[0])
        if owner := _with_bars(symbol, list(instruments), len(gathered) == 1):
            own = instruments[owner]
            listed[owner] += [on_ex_dates(part, own.bars, own.series, sessions) for part in parts]
        elif len(gathered) == 1:
            raise InputError(
                f"{name}: there are actions for {symbol!r}, which has no bars. {did_you_mean(symbol, instruments)}"
            )
        else:
            reading.warn(_about(name, symbol), "splits and dividends of a symbol without bars were left out.")
    actions = []
    for symbol, own in instruments.items():
        found = corporate_actions(symbol, own.bars, own.series, listed[symbol], reading)
        if jumps := describe_jumps(own.bars, [action.at for action in found if action.split != 1]):
            reading.warn(_about(reading.name(own.series.origins[0]), symbol), jumps)
        actions += found
    return sorted(actions, key=lambda action: (action.at, action.symbol))


def _reopenings(instruments: dict[str, Instrument], sessions: Sessions, reading: Reading) -> dict[int, int]:
    extended = False
    for symbol, own in instruments.items():
        if outside_sessions(own.bars.open_at, own.bars.close_at, sessions).any():
            extended = True
            text = f"some bars lie outside {sessions.name} sessions, and orders can fill in them. If that is unexpected, check market.timezone and market.stamp."
            reading.warn(_about(reading.name(own.series.origins[0]), symbol), text)
    if extended:
        return {}
    first = min(own.bars.open_at[0] for own in instruments.values())
    last = max(own.bars.close_at[-1] for own in instruments.values())
    within = (
        (sessions.closes[:-1] >= first) & (sessions.closes[:-1] <= last) & (sessions.opens[1:] > sessions.closes[:-1])
    )
    return dict(zip(sessions.closes[:-1][within].tolist(), sessions.opens[1:][within].tolist(), strict=True))
