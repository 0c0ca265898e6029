"""The books in floats, as agents and loss limits read them at every tick.

Stored agents have written `Position` and `OpenOrder` into their logs. So whatever came after format 1 is an attribute
and no field, which keeps it out of their text, equality and JSON.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from msgspec import Struct

from backtape.engine.broker.costs import Terms
from backtape.engine.broker.ledger import Holding, Ledger
from backtape.engine.broker.margin import pools_of
from backtape.engine.broker.orders import Order
from backtape.engine.broker.paper import PaperBroker
from backtape.engine.market.view import MarketView
from backtape.engine.money import decimal_of, exact
from backtape.engine.trades import ACCOUNT_EVENTS, Trade, TradeBook
from backtape.events.base import Event
from backtape.events.run import Fill, SignalClosed, Split
from backtape.events.times import to_datetime

_TRADE_EVENTS = (*ACCOUNT_EVENTS, SignalClosed)


class Valuation(NamedTuple):
    """The account at one tick, from which a position works out its figures when it is asked for them."""

    at: int
    ledger: Ledger
    terms: Terms
    opened_at: dict[str, int]
    closes: dict[str, float]
    marks: dict[str, float]
    equity: float


class Position(Struct, frozen=True, dict=True):
    """`qty` is negative when short. A position is false when flat. Its figures are as of the tick that it came from."""

    symbol: str
    qty: float = 0.0
    entry_price: float = 0.0

    def __bool__(self) -> bool:
        return self.qty != 0

    @property
    def opened_at(self) -> int | None:
        """The time of its first fill, in epoch milliseconds."""
        return valuation.opened_at[self.symbol] if (valuation := self._valuation) else None

    @property
    def opened_time(self) -> datetime | None:
        return None if (at := self.opened_at) is None else to_datetime(at)

    @property
    def age(self) -> timedelta:
        valuation = self._valuation
        return timedelta(milliseconds=valuation.at - valuation.opened_at[self.symbol] if valuation else 0)

    @property
    def unrealized_pnl(self) -> float:
        """At the last close, before fees and funding."""
        return self.qty * (valuation.closes[self.symbol] - self.entry_price) if (valuation := self._valuation) else 0.0

    @property
    def weight(self) -> float:
        """Its signed share of equity."""
        valuation = self._valuation
        return (
            self.qty * valuation.closes[self.symbol] / valuation.equity if valuation and valuation.equity > 0 else 0.0
        )

    @property
    def liquidation_price(self) -> float | None:
        """If the other positions' prices stay as they are. None if no price would liquidate it."""
        return _liquidation_price(valuation, self.symbol) if (valuation := self._valuation) else None

    @property
    def _valuation(self) -> Valuation | None:
        return self.__dict__.get("valuation")


@exact
def _liquidation_price(valuation: Valuation, symbol: str) -> float | None:
    pool = next((pool for pool in pools_of(valuation.ledger, valuation.terms) if symbol in pool.holdings), None)
    if pool is None:
        return None
    price = pool.liquidation_price(symbol, {each: decimal_of(valuation.marks[each]) for each in pool.holdings})
    return None if price is None else float(price)


def _later_term(name: str, default: Any = None) -> Any:
    return property(lambda order: order.__dict__.get(name, default))


class OpenOrder(Struct, frozen=True, dict=True):
    """An order that has neither filled nor been cancelled. `qty` is what is left of it."""

    order_id: int
    symbol: str
    side: str
    kind: str
    qty: float
    price: float | None  # the limit or the trigger; a trailing stop's present level
    take_profit: float | None
    stop_loss: float | None
    placed_at: int

    reduce_only = _later_term("reduce_only", False)
    limit = _later_term("limit")  # a stop-limit's, until it is triggered
    trail_pct = _later_term("trail_pct")
    target_weight = _later_term("target_weight")
    target_qty = _later_term("target_qty")
    expires_at = _later_term("expires_at")
    tag = _later_term("tag")

    @classmethod
    def of(cls, order: Order, held: float = 0.0) -> "OpenOrder":
        price, take_profit, stop_loss = map(_float, (order.price, order.take_profit, order.stop_loss))
        qty = abs(held) if order.whole_position and held else float(order.qty)
        shown = cls(order.order_id, order.symbol, order.side, order.kind, qty, price, take_profit, stop_loss, order.at)
        numbers = {name: _float(getattr(order, name)) for name in ("limit", "trail_pct", "target_weight", "target_qty")}
        shown.__dict__.update(numbers, reduce_only=order.reduce_only, expires_at=order.expires_at, tag=order.tag)
        return shown


class OpenOrders(list[OpenOrder]):
    """The open orders, oldest first. Call it for one symbol's: `ctx.orders("BTC")`."""

    def __call__(self, symbol: str | None = None) -> list[OpenOrder]:
        return [order for order in self if symbol in (None, order.symbol)]


class OrderFill(Struct, frozen=True, gc=False):
    """One fill of one of the account's orders, or of its liquidation."""

    order_id: int
    symbol: str
    side: str
    kind: str
    qty: float
    price: float
    fee: float
    filled_at: int
    remaining: float  # of the order
    tag: str | None
    ambiguous: bool

    @classmethod
    def of(cls, fill: Fill) -> "OrderFill":
        numbers = float(fill.qty), float(fill.price), float(fill.fee)
        remaining = float(fill.remaining or 0)
        return cls(
            fill.order_id,
            fill.symbol,
            fill.side,
            fill.kind,
            *numbers,
            fill.filled_at,
            remaining,
            fill.tag,
            fill.ambiguous,
        )


class Portfolio:
    def __init__(self, broker: PaperBroker, view: MarketView) -> None:
        self._broker = broker
        self._view = view
        self.decisions = 0  # how often the agent has been asked
        self.positions = {symbol: Position(symbol) for symbol in view.series}
        self.cash = float(broker.ledger.cash)
        self.exposures: list[tuple[str, float, float]] = []  # symbol, quantity, and the price at which it adds nothing
        self._exposure_of: dict[str, tuple[str, float, float]] = {}
        self._opened_at: dict[str, int] = {}
        self._ledger: Ledger | None = None  # a copy that no fill changes
        self._valuation: Valuation | None = None
        self._happened: tuple[int, list[Event]] = 0, []  # after so many decisions
        self._trade_book = TradeBook(broker.ledger.copy())
        self._unbooked: list[Event] = []  # most agents never ask for their trades
        self._trades: list[Trade] = []

    @exact
    def follow(self, events: Sequence[Event]) -> None:
        """Takes what a tick did, once the broker has booked it."""
        ledger = self._broker.ledger
        self.cash, self._ledger = float(ledger.cash), None
        if self._happened[0] != self.decisions:
            self._happened = self.decisions, []
        self._happened[1].extend(events)
        self._unbooked += [event for event in events if isinstance(event, _TRADE_EVENTS)]
        if symbols := {event.symbol: None for event in events if isinstance(event, (Fill, Split))}:
            self._opened_at = self._opened_at | self._broker.opened_at
            for symbol in symbols:
                held = self.positions[symbol] = position_of(symbol, ledger.holdings.get(symbol))
                self._exposure_of[symbol] = symbol, held.qty, 0.0 if ledger.pays_in_full else held.entry_price
            self.exposures = list(map(self._exposure_of.__getitem__, ledger.holdings))

    def equity(self) -> float:
        equity, series = self.cash, self._view.series
        for symbol, qty, basis in self.exposures:
            equity += qty * (series[symbol].recent[-1].close - basis)
        return equity

    def valued(self, position: Position) -> Position:
        """A position that is not flat, with this tick's figures."""
        valuation = self._valuation
        if valuation is None or valuation.at != self._view.tick.at:
            valuation = self._valuation = self._value()
        twin = Position(position.symbol, position.qty, position.entry_price)
        twin.__dict__["valuation"] = valuation
        return twin

    def since_last_decision(self) -> list[Event]:
        """What the broker did. For use while the agent decides."""
        decisions, events = self._happened
        return events if decisions == self.decisions - 1 else []

    @exact
    def trades(self) -> list[Trade]:
        for event in self._unbooked:
            self._trade_book.add(event)
        if self._unbooked:
            # A late payment can still reach a trade that closed a tick or two ago.
            del self._trades[max(len(self._trades) - len(self.positions), 0) :]
            self._trades += self._trade_book.closed(after=len(self._trades))
            self._unbooked = []
        return list(self._trades)

    def _value(self) -> Valuation:
        tape, series, equity, closes = self._broker.tape, self._view.series, self.cash, {}
        for symbol, qty, basis in self.exposures:
            closes[symbol] = close = series[symbol].recent[-1].close
            equity += qty * (close - basis)
        marks = {symbol: tape.mark_close(symbol) for symbol in closes} if tape.has_marks else closes
        ledger = self._ledger = self._ledger or self._broker.ledger.copy()
        return Valuation(self._view.tick.at, ledger, self._broker.terms, self._opened_at, closes, marks, equity)


def position_of(symbol: str, holding: Holding | None) -> Position:
    return Position(symbol) if holding is None else Position(symbol, float(holding.qty), float(holding.entry_price))


def _float(number: Any) -> float | None:
    return None if number is None else float(number)
