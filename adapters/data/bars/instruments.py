"""Each symbol's bars, merged from its tables and placed in time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from backtape.adapters.data.bars.extra_days import beyond_bounds, with_special_sessions
from backtape.adapters.data.bars.lengths import ASK, Length, infer_length, without_false_closes
from backtape.adapters.data.bars.prices import read_bars
from backtape.adapters.data.bars.spans import outside_sessions, place_bars
from backtape.adapters.data.bars.trades import bars_of_trades
from backtape.adapters.data.bars.warnings import describe_gaps, find_gaps, looks_like_heikin_ashi
from backtape.adapters.data.cells.meanings import PRICES
from backtape.adapters.data.inputs import Input, about, gather
from backtape.adapters.data.mixtures import check_one_instrument
from backtape.adapters.data.reading import Reading, Sieve
from backtape.adapters.data.series import Series, merge
from backtape.adapters.data.sessions import Sessions, sessions_around
from backtape.engine.market.columns import BarTable, Times
from backtape.events.errors import InputError
from backtape.events.times import DAY_MS, HOUR_MS


@dataclass(frozen=True, slots=True)
class Instrument:
    bars: BarTable
    series: Series
    length: Length
    gaps: Times  # the bars that missing ones follow
    place: str  # as warnings name it
    extended_hours: bool


def load_bars(inputs: Iterable[Input], reading: Reading) -> tuple[dict[str, Instrument], Sessions | None]:
    gathered = gather(inputs, read_bars)
    if not gathered:
        raise InputError("market.bars: no row has prices. Check that the download worked.")
    return place_instruments(gathered, "bars", reading, {})


def place_instruments(
    gathered: Mapping[str, list[Series]], what: str, reading: Reading, expected: Mapping[str, Length]
) -> tuple[dict[str, Instrument], Sessions | None]:
    """`expected` gives the length of bars that do not show theirs."""
    merged = {}
    for symbol, parts in gathered.items():
        check_one_instrument(symbol, parts, reading)
        merged[symbol] = without_false_closes(merge(bars_of_trades(parts, reading), f"{symbol} {what}", reading))
    sessions = sessions_around(reading.spec.calendar, np.concatenate([s.at[[0, -1]] for s in merged.values()]))
    sessions = sessions and beyond_bounds(sessions, merged.values(), reading)
    lengths = {s: infer_length(series, sessions, reading) or expected.get(s) for s, series in merged.items()}
    placed = [(merged[symbol], length) for symbol, length in lengths.items() if length]
    sessions = sessions and with_special_sessions(sessions, placed, reading)
    known = set(filter(None, lengths.values()))
    instruments = {}
    for symbol, series in merged.items():
        place = about(reading.name(series.origins[0]), symbol)
        length = lengths[symbol] or (next(iter(known)) if len(known) == 1 else None)
        if length is None:
            raise InputError(f"{place}: one bar does not show how long it is. {ASK}")
        instruments[symbol] = _instrument(place, series, length, sessions, reading)
    return instruments, sessions


def _instrument(place: str, series: Series, length: Length, sessions: Sessions | None, reading: Reading) -> Instrument:
    series, opens, closes = place_bars(
        _without_live_quote(series, length, sessions, reading), length, sessions, reading
    )
    columns = (np.ascontiguousarray(series.values[key]) for key in (*PRICES, "volume"))
    bars = BarTable(np.ascontiguousarray(opens), np.ascontiguousarray(closes), *columns)
    gaps = find_gaps(bars, length, sessions)
    if len(gaps):
        reading.warn(place, describe_gaps(bars, gaps, has_calendar=sessions is not None))
    if looks_like_heikin_ashi(bars):
        reading.warn(
            place, "these look like Heikin-Ashi averages, at which nobody could trade. Export ordinary candles instead."
        )
    extended_hours = sessions is not None and bool(outside_sessions(opens, closes, sessions).any())
    if extended_hours:
        reading.warn(
            place,
            f"some bars lie outside {reading.spec.calendar} sessions, and orders can fill in them. "
            "If that is unexpected, check market.timezone and market.stamp.",
        )
    return Instrument(bars, series, length, gaps, place, extended_hours)


def _without_live_quote(series: Series, length: Length, sessions: Sessions | None, reading: Reading) -> Series:
    """Some vendors add the latest quote as a last row, part of the way through a bar."""
    steps = np.diff(series.at[-4:])
    whole_ms = length.ms if length.ms < DAY_MS else 0.7 * length.ms
    if len(steps) < 3 or steps[-1] >= whole_ms or (steps[:-1] < whole_ms).any():
        return series
    if length.ms < DAY_MS and (not steps[-1] % HOUR_MS or (sessions and sessions.is_edge(series.at[-2:]).any())):
        return series  # a change of the clocks or a session's end cuts a bar short
    sieve = Sieve(reading, series.origins)
    sieve.reject(
        series.at == series.at[-1],
        lambda _: f"the last row is less than {length} after the one before, as a quote of an unfinished bar is",
        "Remove the row",
    )
    return series.take(sieve.kept)


def reopenings(instruments: Iterable[Instrument], sessions: Sessions | None) -> dict[int, int]:
    """From each session's close to the next one's open, when nothing trades in between."""
    own = list(instruments)
    if sessions is None or any(one.extended_hours for one in own):
        return {}
    first, last = min(one.bars.open_at[0] for one in own), max(one.bars.close_at[-1] for one in own)
    closes, opens = sessions.closes[:-1], sessions.opens[1:]
    within = (closes >= first) & (closes <= last) & (opens > closes)
    return dict(zip(closes[within].tolist(), opens[within].tolist(), strict=True))
