"""The indicators that an agent has asked for. Each is fed every bar once, however seldom it is read."""

from collections import deque
from collections.abc import Callable
from itertools import takewhile
from math import inf, nan
from typing import Any, Protocol
from weakref import proxy

from backtape.engine.indicators import ATR, EMA, MACD, SMA, VWAP, Bands, Bollinger, MacdValue
from backtape.engine.market.series import Series
from backtape.events.ticks import Bar

Key = tuple[Any, ...]  # the indicator's class, the symbol, the interval, and then its settings

# What each reads when all the bars that it rests on are at one price. Its own arithmetic may miss that by a rounding,
# which is enough to make two means cross.
_WHEN_FLAT: dict[type, Callable[[float], Any]] = {
    SMA: float,
    EMA: float,
    VWAP: float,
    Bollinger: lambda price: Bands(price, price, price),
    MACD: lambda _: MacdValue(0.0, 0.0, 0.0),
}


class BarSource(Protocol):
    def named(self, symbol: str | None) -> str: ...

    def bars(self, symbol: str, interval: str | None) -> Series: ...


class Readings(dict[Key, Callable[[], Any]]):
    """Gives the function that reads an indicator's present value."""

    def __init__(self, view: BarSource, is_exact_when_flat: bool) -> None:
        self._is_exact_when_flat = is_exact_when_flat
        self._view: BarSource = proxy(view)  # a cycle would keep a finished run's history in memory

    def __missing__(self, key: Key) -> Callable[[], Any]:
        kind, symbol, interval, *settings = key
        view = self._view
        symbol = view.named(symbol)
        indicator, series = kind(*settings), view.bars(symbol, interval)
        read = (_exact_reader if self._is_exact_when_flat and kind in _WHEN_FLAT else _reader)(indicator, series)

        def merge_then_read() -> Any:
            view.bars(symbol, interval)
            return read()

        self[key] = read if interval is None else merge_then_read
        return self[key]

    def forget(self, symbol: str) -> None:
        """After a split, the symbol's indicators start again from its restated bars."""
        for key in [key for key in self if key[1] in (None, symbol)]:
            del self[key]


def _reader(indicator: Any, series: Series) -> Callable[[], Any]:
    recent, update, takes_bars = series.recent, indicator.update, isinstance(indicator, ATR | VWAP)
    seen = 0
    newest: Bar | None = None

    def read() -> Any:
        nonlocal seen, newest
        if seen > 1 and recent[-2] is newest:
            seen += 1
            newest = bar = recent[-1]
            return update(bar if takes_bars else bar.close)
        if seen < len(series):
            for batch in [series.since(seen)] if takes_bars else series.closes_since(seen):
                deque(map(update, batch), maxlen=0)
            seen, newest = len(series), recent[-1]
        return indicator.value

    return read


def _exact_reader(indicator: Any, series: Series) -> Callable[[], Any]:
    """As `_reader`, which it repeats because a call more would cost every tick a tenth of its time."""
    recent, update, takes_bars = series.recent, indicator.update, isinstance(indicator, VWAP)
    when_flat = _WHEN_FLAT[type(indicator)]
    window = inf if isinstance(indicator, EMA | MACD) else indicator.period
    is_quick = window > 1 and not takes_bars  # a new close then shows at once that the window is not flat
    seen = 0
    newest: Bar | None = None
    price, flat_from = nan, 0  # the latest bar's, and how many bars came before the first at that price

    def fed(bar: Bar) -> float:
        update(bar)
        return bar.close if bar.high == bar.low else nan

    def read() -> Any:
        nonlocal seen, newest, price, flat_from
        if seen > 1 and recent[-2] is newest:
            seen += 1
            newest = bar = recent[-1]
            if is_quick and bar.close != price:
                price, flat_from = bar.close, seen - 1
                return update(price)
            if takes_bars:
                close = fed(bar)
            else:
                update(close := bar.close)
            if close != price:
                price, flat_from = close, seen - 1
        elif seen < len(series):
            for batch in [map(fed, series.since(seen))] if takes_bars else series.closes_since(seen):
                prices = list(batch)
                if not takes_bars:
                    deque(map(update, prices), maxlen=0)
                equal = len(list(takewhile(prices[-1].__eq__, reversed(prices)))) or 1
                seen += len(prices)
                if equal < len(prices) or prices[-1] != price:
                    price, flat_from = prices[-1], seen - equal
            newest = recent[-1]
        value = indicator.value
        is_flat = not flat_from or seen - flat_from >= window
        return when_flat(price) if is_flat and value is not None and price == price else value

    return read
