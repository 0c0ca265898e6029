"""Each symbol's closes along a run's ticks, and what holding it would have returned."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from backtape.engine.market.columns import Floats, Times
from backtape.engine.market.segment import Segment
from backtape.events.benchmark import Benchmark
from backtape.events.ticks import CorporateAction, MarketDay

Actions = Sequence[tuple[int, CorporateAction]]  # each with the time of its tick


@dataclass(frozen=True, slots=True)
class SegmentCloses:
    """All that equity needs from a segment. Tick `i` has the rows from `first_row[i]` up to `first_row[i + 1]`."""

    symbols: tuple[str, ...]
    tick_at: Times
    first_row: NDArray[np.int32]
    symbol: NDArray[np.int32]
    close: Floats
    actions: Actions
    longest_bar_ms: int
    days: Sequence[MarketDay]
    whole: Segment | None  # too big to keep: the projector lets go of it once it has seen its fills

    def alone(self) -> "SegmentCloses":
        return replace(self, whole=None)


@dataclass(frozen=True, slots=True)
class PricePath:
    symbol: str
    first_tick: int
    close: Floats  # the latest, at every tick from the first on
    growth: Floats  # of one share that was bought at the first close
    last_tick: int  # that of its last bar
    longest_gap: int  # the most ticks in a row that it missed before then


def closes_of(segment: Segment) -> SegmentCloses:
    columns, table = segment.columns, segment.table
    listed = ((index, fields["actions"]) for index, fields in segment.extras.items() if "actions" in fields)
    return SegmentCloses(
        symbols=columns.symbols,
        tick_at=columns.tick_at,
        first_row=columns.first_row,
        symbol=columns.symbol,
        close=columns.close,
        actions=[(int(columns.tick_at[index]), action) for index, actions in listed for action in actions],
        longest_bar_ms=int((table.close_at - table.open_at).max(initial=0)),
        days=segment.days,
        whole=segment,
    )


def tick_times(segments: Sequence[SegmentCloses], through_at: int) -> Times:
    at = np.concatenate([np.empty(0, np.int64), *(segment.tick_at for segment in segments)])
    return at[: at.searchsorted(through_at, "right")]


def price_paths(at: Times, symbols: Sequence[str], segments: Sequence[SegmentCloses]) -> Iterator[PricePath]:
    """Of the symbols that have a bar, in the order that they begin."""
    if not len(at):
        return
    close = np.concatenate([segment.close for segment in segments])
    actions: dict[str, list[tuple[int, CorporateAction]]] = {}
    for each in (each for segment in segments for each in segment.actions):
        actions.setdefault(each[1].symbol, []).append(each)
    if len(symbols) == 1:
        close = close[: len(at)]
        yield PricePath(symbols[0], 0, close, growth_of(at, close, actions.get(symbols[0], ())), len(at) - 1, 0)
        return
    for symbol, rows, ticks in rows_by_symbol(len(at), symbols, segments):
        spans = np.diff(ticks, append=len(at))
        closes, first = np.repeat(close[rows], spans), int(ticks[0])
        growth = growth_of(at[first:], closes, actions.get(symbol, ()))
        yield PricePath(symbol, first, closes, growth, int(ticks[-1]), int(spans[:-1].max(initial=1)) - 1)


def rows_by_symbol(
    tick_count: int, symbols: Sequence[str], segments: Sequence[SegmentCloses]
) -> Iterator[tuple[str, Times, Times]]:
    """Each symbol's rows among those of all the segments, and the tick of each row. Earlier symbols come first."""
    position = {symbol: index for index, symbol in enumerate(symbols)}
    code_type = np.min_scalar_type(len(symbols))  # small codes get a radix sort
    codes = np.concatenate([np.array([position[s] for s in each.symbols], code_type)[each.symbol] for each in segments])
    bars_by_tick = np.concatenate([np.diff(segment.first_row) for segment in segments])[:tick_count]
    tick = np.repeat(np.arange(tick_count), bars_by_tick)
    codes = codes[: len(tick)]
    by_symbol = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=len(symbols)))[:-1])
    present = [(symbol, rows) for symbol, rows in zip(symbols, by_symbol, strict=True) if len(rows)]
    for symbol, rows in sorted(present, key=lambda each: int(each[1][0])):
        yield symbol, rows, tick[rows]


def growth_of(at: Times, closes: Floats, actions: Actions) -> Floats:
    """What one share bought at the first close grows to, with its splits, and its dividends kept as cash."""
    if later := [(tick_at, action) for tick_at, action in actions if tick_at > at[0]]:
        since = np.array([tick_at for tick_at, _ in later], dtype=np.float64)
        shares: Floats = np.cumprod([action.split for _, action in later], dtype=np.float64)
        paid: Floats = np.cumsum(shares * [action.dividend for _, action in later], dtype=np.float64)
        closes = closes * held_over(at, since, shares, 1.0) + held_over(at, since, paid, 0.0)
    growth: Floats = closes / closes[0]
    return growth


def benchmark_growth(at: Times, benchmark: Benchmark) -> Floats:
    """Bought at its last close by the run's first tick, or else at its first."""
    times, closes = np.array(sorted(benchmark.closes)).T
    first = max(int(times.searchsorted(at[0], "right")) - 1, 0)
    actions = sorted(((action.at + 1, action) for action in benchmark.actions), key=lambda each: each[0])
    return held_over(at, times[first:], growth_of(times[first:].astype(np.int64), closes[first:], actions), 1.0)


def held_over(at: Times, since: Floats, values: Floats, before: float) -> Floats:
    """For each tick, the latest of the values that took effect by then."""
    edges = np.concatenate(([0], at.searchsorted(since.astype(np.int64)), [len(at)]))
    return np.repeat(np.concatenate(([before], values)), np.diff(edges))
