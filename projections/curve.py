"""Equity at every tick's close, computed with numpy between the events that changed the account."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from backtape.engine.market.columns import Floats, Times
from backtape.events.benchmark import Benchmark
from backtape.events.config import MarketConfig
from backtape.events.run import Funding
from backtape.projections.books import Books
from backtape.projections.days import Days, days_of, dust_of
from backtape.projections.prices import SegmentCloses, benchmark_growth, closes_of, held_over, price_paths, tick_times

__all__ = ["Curve", "LastPrice", "closes_of", "curve_of", "drawdown_pct"]


@dataclass(frozen=True, slots=True)
class Curve:
    at: Times
    equity: Floats
    buy_and_hold: Floats
    days: Days
    chosen_benchmark: Floats | None = None  # `market.benchmark`, bought with the starting cash

    @property
    def benchmark(self) -> Floats:
        return self.buy_and_hold if self.chosen_benchmark is None else self.chosen_benchmark

    def to_bytes(self) -> bytes:
        days, chosen = self.days, () if self.chosen_benchmark is None else (self.chosen_benchmark,)
        sizes = np.array([len(self.at), len(days.date), days.has_long_bars, len(chosen)], np.int64)
        columns = (sizes, days.date, days.last_tick, self.at, self.equity, self.buy_and_hold, *chosen)
        return b"".join(column.data for column in columns)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Curve":
        words = np.frombuffer(data, np.int64)
        ticks, days, has_long_bars, has_chosen = words[:4].tolist()
        date, last_tick, at, values = np.split(words[4:], [days, 2 * days, 2 * days + ticks])
        equity, buy_and_hold, *chosen = values.view(np.float64).reshape(2 + has_chosen, ticks)
        return cls(at, equity, buy_and_hold, Days(date, last_tick, bool(has_long_bars)), *chosen)


@dataclass(frozen=True, slots=True)
class LastPrice:
    """Where a symbol's bars end."""

    close: float
    at: int
    ticks_since: int
    longest_gap: int  # the most ticks in a row that it had missed before
    growth: float  # of one share, from its first close
    first_at: int


def drawdown_pct(equity: Floats, starting_cash: float) -> Floats:
    """How far each close is below the highest before it. The starting cash is the first peak."""
    peaks = np.maximum.accumulate(equity)
    np.maximum(peaks, starting_cash, out=peaks)
    below = peaks - equity
    slight = np.flatnonzero(below <= dust_of(float(peaks[-1]))) if len(peaks) else np.empty(0, np.int64)
    below[slight[below[slight] <= dust_of(peaks[slight])]] = 0
    below *= 100
    return np.divide(below, peaks, out=below)


def curve_of(
    books: Books,
    market: MarketConfig,
    segments: Sequence[SegmentCloses],
    through_at: int,
    benchmark: Benchmark | None = None,
    earlier_funding: Sequence[Funding] = (),
) -> tuple[Curve, dict[str, LastPrice]]:
    at, cash = tick_times(segments, through_at), books.starting_cash
    cash_steps = np.array(books.cash_steps).reshape(-1, 2)
    equity = held_over(at, cash_steps[:, 0], cash_steps[:, 1], cash)
    basket, chosen = _Basket(len(at)), None if benchmark is None else np.ones(len(at))
    last_prices = {}
    for path in price_paths(at, market.symbols, segments):
        first = path.first_tick
        if steps := books.position_steps.get(path.symbol):
            since, qty, basis = np.array(steps).T
            value = path.close - held_over(at[first:], since, basis, 0.0)
            value *= held_over(at[first:], since, qty, 0.0)
            equity[first:] += value
        basket.add(first, path.growth)
        if chosen is not None and benchmark and benchmark.name == path.symbol:
            chosen[first:] = path.growth
        last_prices[path.symbol] = LastPrice(
            close=float(path.close[-1]),
            at=int(at[path.last_tick]),
            ticks_since=len(at) - 1 - path.last_tick,
            longest_gap=path.longest_gap,
            growth=float(path.growth[-1]),
            first_at=int(at[first]),
        )
    if benchmark and benchmark.closes and len(at):
        chosen = benchmark_growth(at, benchmark)
    _backdate(equity, at, earlier_funding, segments)
    days = days_of(at, market, segments)
    return Curve(at, equity, basket.growth() * cash, days, None if chosen is None else chosen * cash), last_prices


def _backdate(equity: Floats, at: Times, payments: Sequence[Funding], segments: Sequence[SegmentCloses]) -> None:
    """A rate for a run's last close that only an extension brought counts from that close, as in a straight run."""
    by_end = {int(segment.tick_at[-1]): segment for segment in segments}
    for payment in payments:
        own = by_end.get(payment.settled_at)
        if own and payment.symbol in [own.symbols[code] for code in own.symbol[own.first_row[-2] :]]:
            equity[at.searchsorted(payment.settled_at) : at.searchsorted(payment.at)] += float(payment.amount)


class _Basket:
    """Equal shares of the symbols. One that begins later is paid for by trimming the others, so no cash waits idle."""

    def __init__(self, ticks: int) -> None:
        self._total = np.zeros(ticks)  # the basket's value, times the symbols that are in it by then
        self._first_ticks: list[int] = []

    def add(self, first_tick: int, growth: Floats) -> None:
        """In the order that they begin."""
        share = self._total[first_tick] / len(self._first_ticks) if self._first_ticks else 1.0
        self._total[first_tick:] += share * growth
        self._first_ticks.append(first_tick)

    def growth(self) -> Floats:
        if not any(self._first_ticks):
            return self._total / max(len(self._first_ticks), 1)
        spans = np.diff([*self._first_ticks, len(self._total)])
        return self._total / np.repeat(np.arange(1.0, len(spans) + 1), spans)
