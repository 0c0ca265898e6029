"""The books in floats, as agents and loss limits read them at every tick."""

from collections.abc import Iterable

from msgspec import Struct

from backtape.engine.broker.ledger import Holding, Ledger
from backtape.engine.broker.orders import Order
from backtape.engine.market.view import MarketView
from backtape.engine.money import ONE, exact
from backtape.engine.ports import Broker
from backtape.events.base import Event
from backtape.events.run import Fill, Split


class Position(Struct, frozen=True, gc=False):
    """`qty` is negative when short. A position is false when flat."""

    symbol: str
    qty: float = 0.0
    entry_price: float = 0.0

    def __bool__(self) -> bool:
        return self.qty != 0


class OpenOrder(Struct, frozen=True, gc=False):
    """An order that has neither filled nor been cancelled."""

    order_id: int
    symbol: str
    side: str
    kind: str
    qty: float
    price: float | None  # the limit or the trigger
    take_profit: float | None
    stop_loss: float | None
    placed_at: int

    @classmethod
    def of(cls, order: Order) -> "OpenOrder":
        price, take_profit, stop_loss = (
            None if level is None else float(level) for level in (order.price, order.take_profit, order.stop_loss)
        )
        return cls(
            order.order_id,
            order.symbol,
            order.side,
            order.kind,
            float(order.qty),
            price,
            take_profit,
            stop_loss,
            order.at,
        )


class OpenOrders(list[OpenOrder]):
    """The open orders, oldest first. Call it for one symbol's: `ctx.orders("BTC")`."""

    def __call__(self, symbol: str | None = None) -> list[OpenOrder]:
        return [order for order in self if symbol in (None, order.symbol)]


class Portfolio:
    def __init__(self, ledger: Ledger, view: MarketView) -> None:
        self._ledger = ledger
        self._view = view
        self.positions = {symbol: Position(symbol) for symbol in view.series}
        self.decisions = 0
        self.cash = float(ledger.cash)
        self.exposures: list[tuple[str, float, float]] = []  # symbol, quantity, and the price at which it adds nothing

    @classmethod
    def of(cls, broker: Broker, view: MarketView) -> "Portfolio":
        return cls(broker.ledger, view)

    @exact
    def follow(self, events: Iterable[Event]) -> None:
        symbols = [event.symbol for event in events if isinstance(event, (Fill, Split))]
        ledger = self._ledger
        self.cash = float(ledger.cash)
        for symbol in symbols:
            self.positions[symbol] = position_of(symbol, ledger.holdings.get(symbol))
        held = [self.positions[symbol] for symbol in ledger.holdings]
        self.exposures = [(each.symbol, each.qty, 0.0 if ledger.is_spot else each.entry_price) for each in held]

    def refresh(self, symbols: Iterable[str]) -> None:
        self.follow([Split(at=0, symbol=symbol, ratio=ONE) for symbol in symbols])

    def equity(self) -> float:
        equity, series = self.cash, self._view.series
        for symbol, qty, basis in self.exposures:
            equity += qty * (series[symbol].recent[-1].close - basis)
        return equity


def position_of(symbol: str, holding: Holding | None) -> Position:
    return Position(symbol) if holding is None else Position(symbol, float(holding.qty), float(holding.entry_price))
