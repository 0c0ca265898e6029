"""What the engine needs from the things that it is handed."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from backtape.engine.broker.costs import Terms
from backtape.engine.broker.ledger import Ledger
from backtape.engine.broker.orders import Order
from backtape.events.base import Event
from backtape.events.config import BrokerConfig
from backtape.events.run import OrderCancelled
from backtape.events.ticks import Tick

Band = tuple[float, float]


class Agent(Protocol):
    def decide(self, ctx: Any, /) -> object:
        """Looks at a `Context` and acts through it. May be async."""


class Prices(Protocol):
    def close(self, symbol: str) -> float:
        """The symbol's latest close, the present tick's included."""

    def close_before(self, symbol: str) -> float:
        """The close of the bar before the symbol's latest."""


class Broker(Protocol):
    """Keeps the orders and the books, and says what each tick did to them."""

    ledger: Ledger
    terms: Terms
    alarm_at: int  # a tick at or after this has to be shown to `meet`, whatever its prices

    @property
    def orders(self) -> Mapping[int, Order]:
        """The open orders by id, oldest first."""

    def configure(self, spec: BrokerConfig) -> None:
        """Trades on other terms from now on."""

    def place(self, order: Order) -> Order:
        """Takes an order that passed the gate, and gives it its id."""

    def cancel(self, order_id: int, at: int, reason: str, action: int | None = None) -> OrderCancelled: ...

    def savepoint(self) -> Callable[[], None]:
        """Returns what undoes every `place` and `cancel` from now on."""

    def meet(self, tick: Tick, prices: Prices) -> list[Event]:
        """Fills, payments and liquidations in this tick, in order."""

    def quiet_bands(self, prices: Prices) -> dict[str, Band]:
        """A tick with no payment need not be shown to `meet` while its bars lie strictly inside these."""
