"""The account after every event, and the trades that it made."""

from collections.abc import Iterable

from backtape.engine.broker.ledger import Ledger
from backtape.engine.money import exact
from backtape.engine.trades import ACCOUNT_EVENTS, Trade, TradeBook
from backtape.events.base import Event
from backtape.events.config import RunConfig
from backtape.events.run import Fill, SignalClosed, Split

__all__ = ["Books", "Trade"]


class Books:
    def __init__(self, config: RunConfig) -> None:
        self.ledger = Ledger.of(config)
        self.starting_cash = float(self.ledger.cash)
        self.cash_steps: list[tuple[int, float]] = []  # from this tick on, this cash
        self.position_steps: dict[str, list[tuple[int, float, float]]] = {}  # likewise the quantity and its basis
        self._trades = TradeBook(self.ledger)

    @exact
    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, ACCOUNT_EVENTS):
                self._trades.add(event)
                self.cash_steps.append((event.at, float(self.ledger.cash)))
                if isinstance(event, Fill) or (isinstance(event, Split) and event.symbol in self.position_steps):
                    self._step(event.at, event.symbol)
            elif isinstance(event, SignalClosed):
                self._trades.add(event)

    @exact
    def trades(self) -> list[Trade]:
        return self._trades.trades()

    def _step(self, at: int, symbol: str) -> None:
        holding = self.ledger.holdings.get(symbol)
        basis = float(holding.entry_price) if holding and not self.ledger.pays_in_full else 0.0
        self.position_steps.setdefault(symbol, []).append((at, float(holding.qty) if holding else 0.0, basis))
