"""Skips ticks at which nothing can happen, by searching a segment's columns instead of stepping through it.

It may stop early, but never late: the tick that it stops at is stepped, so the log is the same without it.
"""

from bisect import bisect_left, bisect_right
from functools import cached_property
from math import inf

import numpy as np

from backtape.engine.market.columns import Floats
from backtape.engine.market.intake import Intake
from backtape.engine.market.segment import Columns, Segment
from backtape.engine.market.view import MarketView
from backtape.engine.portfolio import Portfolio
from backtape.engine.ports import Band
from backtape.engine.risk.halts import Halts
from backtape.engine.signals import SignalBook

# One search costs about as much as stepping this many ticks: with and without a signal or a loss limit to watch.
_WORTH_IT_WATCHING = 8
_WORTH_IT = 32
_WORTH_IT_FOR_A_SYMBOL = 6  # further bars
_BACK_OFF = 3  # ticks to step after a search that gained nothing
_MOST_PATIENCE = 255  # the most to step between tries, where one stretch after another is too short
_TOLERANCE = 1e-9  # numpy sums in another order than the rule does


class FastForward:
    def __init__(self, segment: Segment, view: MarketView, signals: SignalBook, portfolio: Portfolio) -> None:
        self._segment = segment
        self._view = view
        self._signals = signals
        self._portfolio = portfolio
        self._intake = Intake(view, segment)
        self._patience = 0
        self._vwaps: dict[int, Floats] = {}

    def skip(
        self, start: int, stop: int, due_at: int | None, halts: Halts | None, minds_days: bool = True
    ) -> tuple[int, int]:
        """Takes the quiet ticks from `start` into the view. Returns the next tick to step, and when to try again.

        A `Schedule` has to see each day's first tick, so only an engine that has none may turn `minds_days` off.
        """
        columns, first_row = self._segment.columns, self._segment.first_row
        stop = self._next_appointment(start, stop, due_at, halts, minds_days or self._view.watches_day_ends)
        bars = first_row[stop] - first_row[start]
        least = _WORTH_IT_WATCHING if halts or self._signals.active else _WORTH_IT
        if stop - start < least and bars < least + _WORTH_IT_FOR_A_SYMBOL * len(columns.symbols):
            self._patience = min(2 * self._patience + 1, _MOST_PATIENCE)
            return start, max(stop + 1, start + self._patience)
        self._patience = 0
        stop = self._first_wake(start, stop)
        if halts and stop > start:
            stop = start + halts.observe_until_halt(self._equity(columns, start, stop))
        if stop == start:
            return start, start + _BACK_OFF
        self._intake.absorb(start, stop)
        return stop, stop + 1

    def quiet_until(self, start: int, stop: int, due_at: int) -> int:
        """The first tick from `start` that may hold more than bars or matter to the broker, unless the agent acts."""
        stop = self._next_appointment(start, stop, due_at, None, minds_days=True)
        return self._first_wake(start, stop) if stop > start else start

    def _first_wake(self, start: int, stop: int) -> int:
        columns, first_row = self._segment.columns, self._segment.first_row
        if self._is_out_of_reach(columns):
            return stop
        wakes = self._wakes(columns, slice(first_row[start], first_row[stop]))
        first = int(wakes.argmax())
        return bisect_right(first_row, first_row[start] + first) - 1 if wakes[first] else stop

    def _next_appointment(
        self, start: int, stop: int, due_at: int | None, halts: Halts | None, minds_days: bool
    ) -> int:
        """The first tick that is known in advance to matter."""
        soonest = self._view.alarm_at if due_at is None else min(self._view.alarm_at, due_at)
        for signal in self._signals.active.values():
            if signal.deadline is not None:
                soonest = min(soonest, signal.deadline)
        if halts:
            soonest = min(soonest, halts.day_end + 1)
        stop = bisect_left(self._segment.tick_at, soonest, start, stop)
        eventful = self._segment.eventful if minds_days else self._segment.busy
        upcoming = bisect_left(eventful, start)
        return min(stop, eventful[upcoming]) if upcoming < len(eventful) else stop

    def _is_out_of_reach(self, columns: Columns) -> bool:
        """Whether no price in the whole segment can matter, as when only a far liquidation is being watched."""
        if self._signals.active:
            return False
        series, (lowest, highest) = self._view.series, self._extremes
        for symbol in columns.symbols:
            if lowest <= series[symbol].floor or highest >= series[symbol].ceiling:
                return False
        return True

    @cached_property
    def _extremes(self) -> Band:
        return float(self._segment.table.low.min()), float(self._segment.table.high.max())

    def _wakes(self, columns: Columns, rows: slice) -> np.typing.NDArray[np.bool_]:
        floor, ceiling = _by_row([self._band(symbol) for symbol in columns.symbols], columns, rows)
        table = self._segment.table
        wakes = (table.low[rows] <= floor) | (table.high[rows] >= ceiling)
        # Signals from before and after a fork can differ in their window.
        for length in {signal.vwap_bars for signal in self._signals.active.values()}:
            if length is not None:
                lower, upper = _by_row([self._vwap_band(symbol, length) for symbol in columns.symbols], columns, rows)
                vwap = self._vwap(columns, length)[rows]
                wakes |= (vwap < lower) | (vwap > upper)
        return wakes

    def _band(self, symbol: str) -> Band:
        series, signal = self._view.series[symbol], self._signals.active.get(symbol)
        if signal is None or signal.is_open:
            return series.floor, series.ceiling
        if signal.is_long:
            return max(series.floor, signal.stop_loss), series.ceiling
        return series.floor, min(series.ceiling, signal.stop_loss)

    def _vwap_band(self, symbol: str, length: int) -> Band:
        signal = self._signals.active.get(symbol)
        if signal is None or not signal.is_open or signal.vwap_bars != length:
            return -inf, inf
        lower, upper = sorted((signal.stop_loss, signal.take_profit))
        return lower * (1 + _TOLERANCE), upper * (1 - _TOLERANCE)

    def _vwap(self, columns: Columns, length: int) -> Floats:
        """For each row. Infinity, which wakes an open signal, where the window crosses a split or segments."""
        if length not in self._vwaps:
            order = columns.symbol.argsort(kind="stable") if len(columns.symbols) > 1 else slice(None)
            table = self._segment.table
            close, volume, window = columns.close[order], table.volume[order], np.ones(length)
            turnover = (table.high[order] + table.low[order] + close) / 3 * volume
            traded, value, closes = (np.convolve(each, window)[: len(close)] for each in (volume, turnover, close))
            vwap = np.divide(value, traded, out=closes / length, where=traded > 0)
            splits = np.zeros(len(close), dtype=bool)
            for index, fields in self._segment.extras.items():
                if "actions" in fields:
                    splits[columns.first_row[index] : columns.first_row[index + 1]] = True
            for row in np.flatnonzero(splits[order] | (np.diff(columns.symbol[order], prepend=-1) != 0)).tolist():
                vwap[row : row + length - 1] = inf
            self._vwaps[length] = np.empty_like(vwap)
            self._vwaps[length][order] = vwap
        return self._vwaps[length]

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


def _by_row(bands: list[Band], columns: Columns, rows: slice) -> Band | tuple[Floats, Floats]:
    if len(bands) == 1:
        return bands[0]
    lower, upper = np.array(bands).T
    return lower[columns.symbol[rows]], upper[columns.symbol[rows]]
