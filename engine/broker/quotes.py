"""Where the prices stand at one moment inside a tick's bars: the traded ones, and the marks beside them."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import NamedTuple

from backtape.engine.broker.margin import Pool
from backtape.engine.broker.tape import Closes, Tape
from backtape.engine.money import decimal_of
from backtape.events.ticks import Bar

Prices = dict[str, Decimal]


class Point(NamedTuple):
    traded: Prices
    marks: Prices  # the very same dict where a run has no mark prices


class Quotes:
    """Of the symbols that matter. One with no bar stays at its last close."""

    def __init__(self, symbols: Iterable[str], bars: Mapping[str, Bar], tape: Tape, is_isolated: bool) -> None:
        self._tape = tape
        self._all_bars = bars
        self._is_isolated = is_isolated
        self.bars = {symbol: bars[symbol] for symbol in symbols if symbol in bars}
        self.traded = {
            symbol: decimal_of(bars[symbol].open if symbol in bars else tape.close(symbol)) for symbol in symbols
        }
        self.marks, self._mark_bars = self.traded, self.bars
        if tape.has_marks:
            self._mark_bars = {symbol: tape.mark_bar(bar) for symbol, bar in self.bars.items()}
            self.marks = {
                symbol: decimal_of(self._mark_bars[symbol].open if symbol in bars else tape.mark_close(symbol))
                for symbol in self.traded
            }

    def moving(self, pool: Pool) -> list[Bar]:
        """The bars that can bring the pool's liquidation."""
        if self._is_isolated:
            return [self.bars[symbol] for symbol in pool.holdings if symbol in self.bars]
        return list(self.bars.values())

    def opens(self) -> Prices:
        """For any symbol of the run."""
        opens = Closes(self._tape.view)
        opens.update(
            {symbol: decimal_of(bar.open) for symbol, bar in self._all_bars.items() if symbol not in self.bars}
        )
        opens.update(self.traded)
        return opens

    def extremes(self, falls: Mapping[str, bool]) -> Point:
        """Each symbol at its low if it falls, and otherwise at its high."""
        traded = self.traded | _extremes(self.bars, falls)
        return Point(traded, self.marks | _extremes(self._mark_bars, falls) if self._tape.has_marks else traded)

    def closing_marks(self) -> Prices:
        return self.marks | {symbol: decimal_of(bar.close) for symbol, bar in self._mark_bars.items()}

    def move(self, end: Point, fraction: Decimal | None = None) -> None:
        """All the way, or that part of it."""
        self.traded = _between(self.traded, end.traded, fraction)
        self.marks = _between(self.marks, end.marks, fraction) if self._tape.has_marks else self.traded


def _extremes(bars: Mapping[str, Bar], falls: Mapping[str, bool]) -> Prices:
    return {symbol: decimal_of(bar.low if falls[symbol] else bar.high) for symbol, bar in bars.items()}


def _between(start: Prices, end: Prices, fraction: Decimal | None) -> Prices:
    if fraction is None:
        return dict(end)
    return {symbol: price + (end[symbol] - price) * fraction for symbol, price in start.items()}
