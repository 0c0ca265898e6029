"""A run's bars as columns for each symbol, the future included. Only features are computed from it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from backtape.engine.market.columns import Floats, Times
from backtape.engine.market.segment import Segment
from backtape.events.config import MarketConfig

FIELDS = ("open", "high", "low", "close", "volume", "funding_rate")
_PRICES, _VOLUME = slice(0, 4), 4


@dataclass(frozen=True, slots=True)
class Bars:
    """One symbol's. `values` has a row for each of `FIELDS`, without the last where there is no funding."""

    close_at: Times
    values: Floats

    def until(self, at: int) -> "Bars":
        count = int(self.close_at.searchsorted(at, "right"))
        return Bars(self.close_at[:count], self.values[:, :count])


class History:
    def __init__(self, market: MarketConfig) -> None:
        self.symbols = market.symbols
        self.end_at = 0
        self._codes = {symbol: code for code, symbol in enumerate(market.symbols)}
        self._bars = {symbol: Bars(np.empty(0, np.int64), np.empty((5, 0))) for symbol in market.symbols}
        self._added: list[tuple[NDArray[np.int32], Times, tuple[Floats, ...]]] = []
        self._splits: dict[str, list[tuple[int, float]]] = {symbol: [] for symbol in market.symbols}
        self._rates: dict[str, list[tuple[int, float]]] = {symbol: [] for symbol in market.funded}

    def add(self, segment: Segment) -> None:
        """Takes segments in order, and passes over one that it has."""
        columns, table = segment.columns, segment.table
        if columns.tick_at[-1] <= self.end_at:
            return
        self.end_at = int(columns.tick_at[-1])
        codes = columns.symbol
        if len(self.symbols) > 1:
            codes = np.array([self._codes[symbol] for symbol in columns.symbols], np.int32)[codes]
        self._added.append((codes, table.close_at, (table.open, table.high, table.low, table.close, table.volume)))
        for index, extras in segment.extras.items():
            at = int(columns.tick_at[index])
            for rate in extras.get("funding", ()):
                if rate.symbol in self._rates:
                    self._rates[rate.symbol].append((at, rate.rate))
            for action in extras.get("actions", ()):
                if action.split != 1:
                    self._splits[action.symbol].append((at, action.split))

    def split_times(self, symbols: tuple[str, ...]) -> list[int]:
        return sorted({at for symbol in symbols for at, _ in self._splits[symbol]})

    def as_of(self, at: int, symbols: tuple[str, ...]) -> dict[str, Bars]:
        """What an agent would see at that time: restated for the splits so far, and for no later one."""
        self.take_in()
        return {symbol: self._as_of(at, symbol) for symbol in symbols}

    def _as_of(self, at: int, symbol: str) -> Bars:
        bars = self._bars[symbol].until(at)
        values = bars.values
        if splits := [split for split in self._splits[symbol] if split[0] <= at]:
            values = values.copy()
            for split_at, ratio in splits:
                before = int(bars.close_at.searchsorted(split_at))
                values[_PRICES, :before] /= ratio
                values[_VOLUME, :before] *= ratio
        if symbol in self._rates:
            known_at = np.array([known_at for known_at, _ in self._rates[symbol]], np.int64)
            rates = np.array([np.nan, *(rate for _, rate in self._rates[symbol])])
            values = np.vstack([values, rates[known_at.searchsorted(bars.close_at, "right")]])
        return Bars(bars.close_at, values)

    def take_in(self) -> None:
        if not self._added:
            return
        codes, times, fields = zip(*self._added, strict=True)
        self._added = []
        close_at = np.concatenate(times)
        values = np.empty((5, len(close_at)))
        for row, parts in zip(values, zip(*fields, strict=True), strict=True):
            np.concatenate(parts, out=row)
        edges = [0, len(close_at)]
        if len(self.symbols) > 1:
            code = np.concatenate(codes)
            order = code.argsort(kind="stable")
            close_at, values = close_at[order], values.take(order, axis=1)
            edges = code[order].searchsorted(np.arange(len(self.symbols) + 1)).tolist()
        for symbol, (start, stop) in zip(self.symbols, pairwise(edges), strict=True):
            old, new = self._bars[symbol], Bars(close_at[start:stop], values[:, start:stop])
            if len(old.close_at):
                new = Bars(np.concatenate([old.close_at, new.close_at]), np.hstack([old.values, new.values]))
            self._bars[symbol] = new
