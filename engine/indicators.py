"""Streaming indicators. `update` takes constant time, and returns the new `value`, or None until there is one.

Sums use `math.fsum`, because the builtin `sum` rounds differently from Python 3.12 on.
"""

from collections import deque
from math import fsum, inf, sqrt
from numbers import Integral, Real
from typing import NamedTuple

from backtape.events.errors import InputError
from backtape.events.ticks import Bar

MAX_PERIOD = 10_000_000

# A running sum that has shrunk to this share of its peak is mostly rounding error, so it is summed afresh.
_CANCELLED = 1e-6


class Bands(NamedTuple):
    lower: float
    middle: float
    upper: float


class MacdValue(NamedTuple):
    macd: float
    signal: float
    histogram: float


def _checked_period(period: object, place: str) -> int:
    if isinstance(period, bool) or not isinstance(period, Integral) or not 1 <= int(period) <= MAX_PERIOD:
        raise InputError(f"{place} must be a whole number of bars from 1 to {MAX_PERIOD:,}, not {period!r}.")
    return int(period)


def _checked_deviations(deviations: object) -> float:
    if isinstance(deviations, bool) or not isinstance(deviations, Real) or not 0 < float(deviations) < inf:
        raise InputError(f"Bollinger: deviations must be a number above 0, not {deviations!r}.")
    return float(deviations)


class SMA:
    """The mean of the last `period` prices. The sum is redone exactly once a period, so errors cannot build up."""

    __slots__ = ("_divisor", "_leaving", "_total", "_window", "period", "value")

    def __init__(self, period: int) -> None:
        self.period = _checked_period(period, "SMA: period")
        self.value: float | None = None
        self._divisor = float(self.period)
        self._window: deque[float] = deque(maxlen=self.period)
        self._leaving: list[float] = []  # the prices of the last exact sum that are still in the window, oldest last
        self._total = 0.0

    def update(self, price: float) -> float | None:
        self._window.append(price)
        if self._leaving:
            self._total = total = self._total + (price - self._leaving.pop())
        elif len(self._window) < self.period:
            return None
        else:
            self._total = total = fsum(self._window)
            self._leaving = list(reversed(self._window))
        self.value = value = total / self._divisor
        return value


class _Smoothed:
    """Starts at the mean of the first `period` inputs, then moves by `weight` of the way to each new one."""

    __slots__ = ("_seed", "_weight", "period", "value")

    def __init__(self, period: int, weight: float) -> None:
        self.period = period
        self.value: float | None = None
        self._weight = weight
        self._seed: list[float] = []

    def update(self, price: float) -> float | None:
        value = self.value
        if value is not None:
            self.value = value = value + self._weight * (price - value)
            return value
        self._seed.append(price)
        if len(self._seed) == self.period:
            self.value = fsum(self._seed) / self.period
            self._seed.clear()
        return self.value


class EMA(_Smoothed):
    """The exponential average with weight 2 / (period + 1), starting from the mean of the first `period` prices."""

    __slots__ = ()

    def __init__(self, period: int) -> None:
        period = _checked_period(period, "EMA: period")
        super().__init__(period, 2 / (period + 1))


class RSI:
    """Wilder's relative strength, from 0 to 100, after `period` + 1 prices. A market that never moved reads 50."""

    __slots__ = ("_gain", "_loss", "_previous", "period", "value")

    def __init__(self, period: int = 14) -> None:
        self.period = _checked_period(period, "RSI: period")
        self.value: float | None = None
        self._gain = _Smoothed(self.period, 1 / self.period)
        self._loss = _Smoothed(self.period, 1 / self.period)
        self._previous: float | None = None

    def update(self, price: float) -> float | None:
        previous, self._previous = self._previous, price
        if previous is None:
            return None
        gain = self._gain.update(max(price - previous, 0.0))
        loss = self._loss.update(max(previous - price, 0.0))
        if gain is not None and loss is not None:
            self.value = 100 * (gain / (gain + loss)) if gain + loss else 50.0
        return self.value


class Bollinger:
    """The mean of the last `period` prices, and bands `deviations` population deviations either side of it."""

    __slots__ = ("_anchor", "_left", "_peak", "_squares", "_total", "_window", "deviations", "period", "value")

    def __init__(self, period: int = 20, deviations: float = 2.0) -> None:
        self.period = _checked_period(period, "Bollinger: period")
        self.deviations = _checked_deviations(deviations)
        self.value: Bands | None = None
        self._window: deque[float] = deque(maxlen=self.period)
        # Sums are of distances from a recent price: squares of the prices themselves would swamp their spread.
        self._anchor = self._total = self._squares = self._peak = 0.0
        self._left = 0  # updates until the next exact sum

    def update(self, price: float) -> Bands | None:
        window, period = self._window, self.period
        if self._left:
            self._left -= 1
            entering, leaving = price - self._anchor, window[0] - self._anchor
            self._total += entering - leaving
            self._squares += entering * entering - leaving * leaving
            self._peak = max(self._peak, self._squares)
        window.append(price)
        if len(window) < period:
            return None
        if not self._left or self._spread() < self._peak * _CANCELLED / period:
            self._sum_afresh()
        middle = self._anchor + self._total / period
        width = self.deviations * sqrt(max(self._spread(), 0.0) / period)
        self.value = Bands(middle - width, middle, middle + width)
        return self.value

    def _spread(self) -> float:
        return self._squares - self._total * self._total / self.period

    def _sum_afresh(self) -> None:
        self._anchor = self._window[-1]
        distances = [price - self._anchor for price in self._window]
        self._total = fsum(distances)
        self._squares = self._peak = fsum([distance * distance for distance in distances])
        self._left = self.period


class MACD:
    """The fast EMA less the slow one, with an EMA of that as its signal. Ready after `slow` + `signal` - 1 prices."""

    __slots__ = ("_fast", "_signal", "_slow", "value")

    def __init__(self, fast: int = 12, slow: int = 26, signal: int = 9) -> None:
        self._fast = EMA(_checked_period(fast, "MACD: fast"))
        self._slow = EMA(_checked_period(slow, "MACD: slow"))
        self._signal = EMA(_checked_period(signal, "MACD: signal"))
        if fast >= slow:
            raise InputError(f"MACD: fast ({fast}) must be shorter than slow ({slow}).")
        self.value: MacdValue | None = None

    def update(self, price: float) -> MacdValue | None:
        fast, slow = self._fast.update(price), self._slow.update(price)
        if fast is None or slow is None:
            return None
        macd = fast - slow
        signal = self._signal.update(macd)
        if signal is not None:
            self.value = MacdValue(macd, signal, macd - signal)
        return self.value


class ATR:
    """Wilder's average true range. The first bar has no close before it, so its range is high less low."""

    __slots__ = ("_average", "_close", "period", "value")

    def __init__(self, period: int = 14) -> None:
        self.period = _checked_period(period, "ATR: period")
        self.value: float | None = None
        self._average = _Smoothed(self.period, 1 / self.period)
        self._close: float | None = None

    def update(self, bar: Bar) -> float | None:
        close, self._close = self._close, bar.close
        true_range = bar.high - bar.low if close is None else max(bar.high, close) - min(bar.low, close)
        self.value = self._average.update(true_range)
        return self.value


class VWAP:
    """The volume-weighted mean of (high + low + close) / 3 over `period` bars; the mean close if nothing traded."""

    __slots__ = ("_closes", "_left", "_peak", "_turnover", "_volume", "_window", "period", "value")

    def __init__(self, period: int) -> None:
        self.period = _checked_period(period, "VWAP: period")
        self.value: float | None = None
        self._closes = SMA(self.period)
        self._window: deque[tuple[float, float]] = deque(maxlen=self.period)
        self._turnover = self._volume = self._peak = 0.0
        self._left = 0  # updates until the next exact sum

    def update(self, bar: Bar) -> float | None:
        turnover = (bar.high + bar.low + bar.close) / 3 * bar.volume
        if self._left:
            self._left -= 1
            old_turnover, old_volume = self._window[0]
            self._turnover += turnover - old_turnover
            self._volume += bar.volume - old_volume
            self._peak = max(self._peak, self._volume)
        self._window.append((turnover, bar.volume))
        mean_close = self._closes.update(bar.close)
        if mean_close is None:
            return None
        if not self._left or self._volume < self._peak * _CANCELLED:
            self._turnover, self._volume = map(fsum, zip(*self._window, strict=True))
            self._peak, self._left = self._volume, self.period
        self.value = self._turnover / self._volume if self._volume else mean_close
        return self.value
