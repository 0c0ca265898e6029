"""Bars made from trades."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from backtape.adapters.data.bars.lengths import most_common, parse_length
from backtape.adapters.data.cells.meanings import plain_name
from backtape.adapters.data.cells.zones import to_utc, to_wall
from backtape.adapters.data.reading import Reading, Sieve
from backtape.adapters.data.rows import Rows
from backtape.adapters.data.series import Series, concatenate
from backtape.adapters.data.sessions import sessions_around
from backtape.engine.market.columns import Times
from backtape.events.errors import InputError
from backtape.events.times import DAY_MS, MINUTE_MS, SECOND_MS

_OF_TRADES = re.compile(
    r"(taker|aggressor)?side|(agg)?tradeid|trdmatchid|execid|(is)?buyer(is)?maker|tickdirection|conditions?"
)


def holds_trades(rows: Rows, at: Times) -> bool:
    """For a table with one price a row. Closes come at even steps, and trades do not."""
    if "direction" in rows.layout and not rows.table.header:
        return True
    if any(_OF_TRADES.fullmatch(plain_name(name)) for name in rows.table.header):
        return True
    times = np.unique(at[rows.kept][:5_000])
    if len(times) < 3 or np.median(steps := np.diff(times)) > DAY_MS / 2 or not (times % MINUTE_MS).any():
        return False
    repeats = "symbol" not in rows.layout and len(times) < 0.9 * min(rows.kept.sum(), 5_000)
    usual = most_common(steps)
    return bool(repeats or usual % SECOND_MS or (steps == usual).mean() < 0.7)


def bars_of_trades(parts: Sequence[Series], reading: Reading) -> list[Series]:
    """One symbol's tables, with those of trades replaced by one table of bars."""
    trades = sorted((part for part in parts if "trades" in part.facts), key=lambda part: int(part.at.min()))
    if not trades:
        return list(parts)
    name = reading.name(trades[0].origins[0])
    if reading.spec.interval is None:
        holds = "has no header, and holds" if trades[0].facts["trades"] == "by values" else "holds"
        raise InputError(f'{name} {holds} trades, not bars. To make bars of them, set market.interval = "1m" or so.')
    length = parse_length(reading.spec.interval)
    if DAY_MS % length.ms:
        raise InputError(f"{name} holds trades, and bars made of them must divide a day. Change market.interval.")
    for earlier, later in pairwise(trades):
        if later.at.min() < earlier.at.max():
            raise InputError(
                f"{reading.name(earlier.origins[0])} and {reading.name(later.origins[0])} hold trades of the same "
                "time, which could be counted twice. Keep one, or list them under different symbols."
            )
    series = concatenate([part.take(np.arange(len(part.at))[:: _direction(part)]) for part in trades])
    series, opens = _bar_opens(series.take(np.argsort(series.at, kind="stable")), length.ms, reading)
    first = np.flatnonzero(np.append(True, opens[1:] != opens[:-1]))
    price = series.values["close"]
    values = {
        "open": price[first],
        "high": np.maximum.reduceat(price, first),
        "low": np.minimum.reduceat(price, first),
        "close": price[np.append(first[1:], len(price)) - 1],
        "volume": np.add.reduceat(series.values["volume"], first),
    }
    reading.warn(name, f"trades were made into {length} bars. The first and last may lack some of their trades.")
    facts = {key: value for key, value in series.facts.items() if key not in ("trades", "dated")} | {"stamp": "open"}
    bars = replace(series, at=opens[first], values=values, origins=series.origins[first], facts=facts)
    return [bars, *(part for part in parts if "trades" not in part.facts)]


def _direction(part: Series) -> int:
    """Trades of one millisecond keep the file's order, which may be newest first."""
    return -1 if part.at[0] > part.at[-1] else 1


def _bar_opens(series: Series, length_ms: int, reading: Reading) -> tuple[Series, Times]:
    """Bars count from midnight, or on an exchange from the last time that trading started or stopped."""
    at, sessions = series.at, sessions_around(reading.spec.calendar, series.at)
    if sessions is None:
        start = to_utc(to_wall(at, series.zone) // DAY_MS * DAY_MS, series.zone, skip_forward=True)
        return series, start if length_ms == DAY_MS else at - (at - start) % length_ms
    if length_ms < DAY_MS:
        start = sessions.edges[np.maximum(np.searchsorted(sessions.edges, at, side="right") - 1, 0)]
        return series, at - (at - start) % length_ms
    session = sessions.ending_after(at - 1)
    sieve = Sieve(reading, series.origins)
    sieve.drop((at < sessions.opens[session]) | (at > sessions.closes[session]), f"outside {sessions.name} sessions")
    if not sieve.kept.any():
        raise InputError(
            f"{reading.name(series.origins[0])}: no trade is in a session. Check market.calendar and market.timezone."
        )
    return series.take(sieve.kept), sessions.dates[session[sieve.kept]]
