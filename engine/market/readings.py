"""The indicators that an agent has asked for. Each is fed every bar once, however seldom it is read."""

from collections.abc import Callable
from typing import Any, Protocol
from weakref import proxy

from backtape.engine.indicators import ATR, VWAP
from backtape.engine.market.series import Series
from backtape.events.ticks import Bar

Key = tuple[Any, ...]  # the indicator's class, the symbol, the interval, and then its settings


class BarSource(Protocol):
    def named(self, symbol: str | None) -> str: ...

    def bars(self, symbol: str, interval: str | None) -> Series: ...


class Readings(dict[Key, Callable[[], Any]]):
    """Gives the function that reads an indicator's present value."""

    def __init__(self, view: BarSource) -> None:
        self._view: BarSource = proxy(view)  # a cycle would keep a finished run's history in memory

    def __missing__(self, key: Key) -> Callable[[], Any]:
        kind, symbol, interval, *settings = key
        view = self._view
        symbol = view.named(symbol)
        read = _reader(kind(*settings), view.bars(symbol, interval))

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
        if bars := series.since(seen):
            for bar in bars:
                update(bar if takes_bars else bar.close)
            seen += len(bars)
            newest = bars[-1]
        return indicator.value

    return read
