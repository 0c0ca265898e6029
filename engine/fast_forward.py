"""Skips ticks at which nothing can happen, by searching a segment's columns instead of stepping through it.

It may stop early, but never late: the tick that it stops at is stepped, so the log is the same without it.
"""

from bisect import bisect_left
from math import inf

import numpy as np

from backtape.engine.halts import Halts
from backtape.engine.market_data import Floats
from backtape.engine.portfolio import Portfolio
from backtape.engine.segment import Columns, Segment
from backtape.engine.signals import SignalBook
from backtape.engine.view import MarketView

# One search costs about as much as stepping this many ticks: with and without a signal or a loss limit to watch.
_WORTH_IT_WATCHING = 8
_WORTH_IT = 96
_TOLERANCE = 1e-9  # numpy sums in another order than the rule does


class FastForward:
    def __init__(self, segment: Segment, view: MarketView, signals: SignalBook, portfolio: Portfolio) -> None:
        self._segment = segment
        self._view = view
        self._signals = signals
        self._portfolio = portfolio
        self._vwaps: dict[tuple[str, int], Floats] = {}

    def skip(self, start: int, stop: int, due_at: int | None, halts: Halts | None) -> tuple[int, int]:
        """Takes the quiet ticks from `start` into the view. Returns the next tick to step, and when to try again."""
        columns = self._segment.columns
        stop = self._next_appointment(start, stop, due_at, halts)
        if stop - start < (_WORTH_IT_WATCHING if halts or self._signals.active else _WORTH_IT):
            return start, stop + 1
        rows = slice(columns.first_row[start], columns.first_row[stop])
        wakes = self._wakes(columns, rows)
        first = int(wakes.argmax())
        if wakes[first]:
            stop = int(columns.first_row.searchsorted(rows.start + first, "right")) - 1
        if halts and stop > start:
            stop = start + halts.observe_until_halt(self._equity(columns, start, stop))
        if stop > start:
            self._absorb(columns, start, stop)
        return stop, stop + 1

    def _next_appointment(self, start: int, stop: int, due_at: int | None, halts: Halts | None) -> int:
        """The first tick that is known in advance to matter."""
        times = [signal.deadline for signal in self._signals.active.values() if signal.deadline is not None]
        if due_at is not None:
            times.append(due_at)
        if halts:
            times.append(halts.day_end + 1)
        if times and (soonest := min(times)) <= self._segment.ticks[-1].at:
            stop = min(stop, int(self._segment.columns.tick_at.searchsorted(soonest)))
        eventful = self._segment.eventful
        upcoming = bisect_left(eventful, start)
        return max(min(stop, eventful[upcoming]) if upcoming < len(eventful) else stop, start)

    def _wakes(self, columns: Columns, rows: slice) -> np.typing.NDArray[np.bool_]:
        bands = [self._band(symbol) for symbol in columns.symbols]
        floor, ceiling = bands[0] if len(bands) == 1 else np.array(bands)[columns.symbol[rows]].T
        wakes = (columns.low[rows] <= floor) | (columns.high[rows] >= ceiling)
        for signal in self._signals.active.values():
            if signal.is_open and signal.vwap_bars and signal.symbol in columns.symbols:
                vwap = self._vwap(columns, signal.symbol, signal.vwap_bars)[rows]
                lower, upper = sorted((signal.stop_loss, signal.take_profit))
                wakes |= (vwap <= lower * (1 + _TOLERANCE)) | (vwap >= upper * (1 - _TOLERANCE))
        return wakes

    def _band(self, symbol: str) -> tuple[float, float]:
        series, signal = self._view.series[symbol], self._signals.active.get(symbol)
        if signal is None or signal.is_open:
            return series.floor, series.ceiling
        if signal.is_long:
            return max(series.floor, signal.stop_loss), series.ceiling
        return series.floor, min(series.ceiling, signal.stop_loss)

    def _vwap(self, columns: Columns, symbol: str, length: int) -> Floats:
        """For each row: NaN if it is another symbol's, and infinity, which always wakes, where it cannot be told."""
        if (symbol, length) not in self._vwaps:
            own = columns.symbol == columns.symbols.index(symbol)
            volume, window = columns.volume[own], np.ones(length)
            typical = (columns.high[own] + columns.low[own] + columns.close[own]) / 3
            traded, value = (np.convolve(each, window)[: len(volume)] for each in (volume, typical * volume))
            mean_close = np.convolve(columns.close[own], window)[: len(volume)] / length
            vwap = np.divide(value, traded, out=mean_close, where=traded > 0)
            vwap[: length - 1] = inf
            if any(self._segment.ticks[index].actions for index in self._segment.eventful):
                vwap[:] = inf  # a split restates the bars in the window
            self._vwaps[symbol, length] = np.full(len(own), np.nan)
            self._vwaps[symbol, length][own] = vwap
        return self._vwaps[symbol, length]

    def _equity(self, columns: Columns, start: int, stop: int) -> Floats:
        """The same operations in the same order as `Portfolio.equity`, so the very same floats."""
        first, ends = columns.first_row[start], columns.first_row[start + 1 : stop + 1]
        equity = np.full(stop - start, self._portfolio.cash)
        for symbol, qty, basis in self._portfolio.exposures:
            code = columns.symbols.index(symbol) if symbol in columns.symbols else -1
            own = np.flatnonzero(columns.symbol[first : ends[-1]] == code) + first
            closes = np.concatenate(([self._view.close(symbol)], columns.close[own]))
            equity += qty * (closes[own.searchsorted(ends)] - basis)
        return equity

    def _absorb(self, columns: Columns, start: int, stop: int) -> None:
        if len(columns.symbols) == 1:
            self._view.series[columns.symbols[0]].recent += self._segment.bars[start:stop]
            self._view.tick = self._segment.ticks[stop - 1]
        else:
            self._view.absorb(self._segment.ticks[start:stop])
