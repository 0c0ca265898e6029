"""Equity at every tick's close, computed with numpy between the events that changed the account."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from backtape.engine.market.columns import Floats, Times
from backtape.engine.market.segment import Segment
from backtape.events.ticks import CorporateAction
from backtape.projections.books import Books


@dataclass(frozen=True, slots=True)
class SegmentCloses:
    """All that equity needs from a segment. Tick `i` has the rows from `first_row[i]` up to `first_row[i + 1]`."""

    symbols: tuple[str, ...]
    tick_at: Times
    first_row: NDArray[np.int32]
    symbol: NDArray[np.int32]
    close: Floats
    actions: Sequence[tuple[int, CorporateAction]]  # with the time of their tick


def closes_of(segment: Segment) -> SegmentCloses:
    columns, ticks = segment.columns, segment.ticks
    actions = [(ticks[index].at, action) for index in segment.eventful for action in ticks[index].actions]
    return SegmentCloses(columns.symbols, columns.tick_at, columns.first_row, columns.symbol, columns.close, actions)


@dataclass(frozen=True, slots=True)
class Curve:
    at: Times
    equity: Floats
    buy_and_hold: Floats

    def to_bytes(self) -> bytes:
        return b"".join(column.data for column in (self.at, self.equity, self.buy_and_hold))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Curve":
        at, equity, buy_and_hold = np.frombuffer(data, np.float64).reshape(3, -1)
        return cls(at.view(np.int64), equity, buy_and_hold)


def drawdown_pct(equity: Floats, starting_cash: float) -> Floats:
    """How far each close is below the highest before it. The starting cash is the first peak."""
    peaks = np.maximum.accumulate(equity)
    np.maximum(peaks, starting_cash, out=peaks)
    below = peaks - equity
    below *= 100
    return np.divide(below, peaks, out=below)


def curve_of(books: Books, symbols: Sequence[str], segments: Sequence[SegmentCloses], through_at: int) -> Curve:
    at = np.concatenate([np.empty(0, np.int64), *(segment.tick_at for segment in segments)])
    at = at[: at.searchsorted(through_at, "right")]
    cash_steps = np.array(books.cash_steps).reshape(-1, 2)
    equity = _held_over(at, cash_steps[:, 0], cash_steps[:, 1], books.starting_cash)
    growth = np.zeros(len(at))
    actions = [action for segment in segments for action in segment.actions]
    for symbol, first_tick, closes in _closes_by_symbol(at, symbols, segments):
        if steps := books.position_steps.get(symbol):
            since, qty, basis = np.array(steps).T
            value = closes - _held_over(at[first_tick:], since, basis, 0.0)
            value *= _held_over(at[first_tick:], since, qty, 0.0)
            equity[first_tick:] += value
        growth[first_tick:] += _gain_from_holding(
            at[first_tick:], closes, [a for a in actions if a[1].symbol == symbol]
        )
    growth *= books.starting_cash / len(symbols)
    growth += books.starting_cash
    return Curve(at, equity, growth)


def _held_over(at: Times, since: Floats, values: Floats, before: float) -> Floats:
    """For each tick, the latest of the values that took effect by then."""
    edges = np.concatenate(([0], at.searchsorted(since.astype(np.int64)), [len(at)]))
    return np.repeat(np.concatenate(([before], values)), np.diff(edges))


def _closes_by_symbol(
    at: Times, symbols: Sequence[str], segments: Sequence[SegmentCloses]
) -> Iterator[tuple[str, int, Floats]]:
    """Each symbol's first tick, and its latest close at every tick from there on."""
    if not len(at):
        return
    close = np.concatenate([segment.close for segment in segments])
    if len(symbols) == 1:
        yield symbols[0], 0, close[: len(at)]
        return
    position = {symbol: index for index, symbol in enumerate(symbols)}
    code_type = np.min_scalar_type(len(symbols))  # small codes get a radix sort
    codes = np.concatenate([np.array([position[s] for s in each.symbols], code_type)[each.symbol] for each in segments])
    bars_by_tick = np.concatenate([np.diff(segment.first_row) for segment in segments])[: len(at)]
    tick = np.repeat(np.arange(len(at)), bars_by_tick)
    codes = codes[: len(tick)]
    by_symbol = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=len(symbols)))[:-1])
    for symbol, rows in zip(symbols, by_symbol, strict=True):
        if len(rows):
            yield symbol, int(tick[rows[0]]), np.repeat(close[rows], np.diff(tick[rows], append=len(at)))


def _gain_from_holding(at: Times, closes: Floats, actions: Sequence[tuple[int, CorporateAction]]) -> Floats:
    """The return on one share bought at the first close, with its splits, and its dividends kept as cash."""
    later = [(tick_at, action) for tick_at, action in actions if tick_at > at[0]]
    if later:
        since = np.array([tick_at for tick_at, _ in later], dtype=np.float64)
        shares: Floats = np.cumprod([action.split for _, action in later], dtype=np.float64)
        paid: Floats = np.cumsum(shares * [action.dividend for _, action in later], dtype=np.float64)
        closes = closes * _held_over(at, since, shares, 1.0) + _held_over(at, since, paid, 0.0)
    gain: Floats = closes / closes[0]
    gain -= 1
    return gain
