"""What the broker asks of the market so far."""

from decimal import Decimal

from backtape.engine.market.view import MarketView
from backtape.engine.money import decimal_of
from backtape.events.config import ROUND_THE_CLOCK
from backtape.events.ticks import Bar


class Tape:
    def __init__(self, view: MarketView) -> None:
        self.view = view
        self.close = view.close
        self.has_marks = bool(view.market.marked)
        self._traded: set[str] = set()
        self._searched: dict[str, int] = {}  # how many of a symbol's bars are known to have no volume

    def latest(self, symbol: str) -> Bar | None:
        recent = self.view.series[symbol].recent
        return recent[-1] if recent else None

    def mark_close(self, symbol: str) -> float:
        """The price that decides liquidation: the mark where there is one, and else the traded price."""
        mark = self.view.mark(symbol) if self.has_marks else None
        return mark.close if mark else self.close(symbol)

    def mark_bar(self, bar: Bar) -> Bar:
        """For a symbol's latest bar."""
        return (self.has_marks and self.view.mark(bar.symbol)) or bar

    def mark_close_before(self, symbol: str) -> float:
        mark = self.view.mark_before(symbol)
        return mark.close if mark else self.view.close_before(symbol)

    def opens_session(self, bar: Bar) -> bool:
        """For a symbol's latest bar. Where the ticks name no sessions, a break in an exchange's bars stands for one."""
        market = self.view.market
        if market.rules.periods_on_market_clock:
            return self.view.opens_session(bar)
        return market.calendar != ROUND_THE_CLOCK and self.view.series[bar.symbol].recent[-2].close_at < bar.open_at

    def is_halted(self, bar: Bar) -> bool:
        """A flat bar with no volume. A file that has no volume at all says nothing by that."""
        return not bar.volume and bar.high == bar.low and self._has_shown_volume(bar.symbol)

    def _has_shown_volume(self, symbol: str) -> bool:
        if symbol not in self._traded:
            series = self.view.series[symbol]
            if any(bar.volume for bar in series.since(self._searched.get(symbol, 0))):
                self._traded.add(symbol)
            self._searched[symbol] = len(series)
        return symbol in self._traded


class Closes(dict[str, Decimal]):
    """Last closes, converted as they are needed."""

    def __init__(self, view: MarketView) -> None:
        self._view = view

    def __missing__(self, symbol: str) -> Decimal:
        self[symbol] = close = decimal_of(self._view.close(symbol))
        return close
