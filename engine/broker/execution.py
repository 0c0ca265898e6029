"""Turns a matched order into events: the fill, what it cancels and the exits that it brings to life."""

from decimal import Decimal

from backtape.engine.broker.book import OrderBook
from backtape.engine.broker.costs import Terms
from backtape.engine.broker.ledger import Ledger, Marks, opening_part, signed
from backtape.engine.broker.orders import Order, within_limit
from backtape.engine.money import ZERO, tidy, to_cash, to_float_digits
from backtape.events.actions import Side
from backtape.events.base import Event
from backtape.events.run import Fill, Liquidation, OrderKind, Shortfall


class Execution:
    """Collects one tick's events, and books each as it happens."""

    def __init__(self, at: int, book: OrderBook, ledger: Ledger, terms: Terms) -> None:
        self.at = at
        self.book = book
        self.ledger = ledger
        self.terms = terms
        self.events: list[Event] = []

    def record(self, event: Event) -> None:
        self.ledger.apply(event)
        self.events.append(event)

    def cancel(self, order: Order, reason: str, detail: str = "") -> None:
        self.events.append(self.book.cancel(order.order_id, self.at, reason, detail))

    def has_position_for(self, order: Order) -> bool:
        return signed(order.side, self.ledger.qty(order.symbol)) < 0

    def fill(
        self, order: Order, market: Decimal, marks: Marks, filled_at: int, is_maker: bool, ambiguous: bool = False
    ) -> list[Order]:
        """Fills the order at the market price given, or cancels it if it cannot be paid for. Returns its exits."""
        held = self.ledger.qty(order.symbol)
        qty = tidy(min(order.qty, abs(held))) if order.reduce_only else order.qty
        price = market if is_maker else within_limit(order, self.terms.slipped(order.side, qty, market))
        opening = opening_part(held, signed(order.side, qty))
        fill = Fill(
            at=self.at,
            order_id=order.order_id,
            symbol=order.symbol,
            side=order.side,
            qty=qty,
            price=price,
            fee=self.terms.fee(qty, price, is_maker),
            slippage=ZERO if price == market else to_cash(abs(price - market) * qty),
            kind=order.kind,
            liquidity="maker" if is_maker else "taker",
            filled_at=filled_at,
            leverage=order.leverage,
            ambiguous=ambiguous,
        )
        if opening and (lack := self._lack_of_funds(fill, marks)):
            self.cancel(order, "funds", lack)
            return []
        self.book.remove(order.order_id)
        self.record(fill)
        if self.book.orders:
            self._cancel_spent_exits(order, held)
        return self._place_exits(order, tidy(abs(opening))) if opening else []

    def liquidate(self, marks: Marks, filled_at: int, ambiguous: bool = False) -> None:
        for order in list(self.book.orders.values()):
            self.cancel(order, "liquidation")
        for symbol, holding in list(self.ledger.holdings.items()):
            order_id, qty, price = self.book.next_id(), tidy(abs(holding.qty)), to_float_digits(marks[symbol])
            penalty = to_cash(qty * price * self.terms.penalty_rate)
            self.record(
                Liquidation(at=self.at, order_id=order_id, symbol=symbol, qty=qty, price=price, penalty=penalty)
            )
            self.record(
                Fill(
                    at=self.at,
                    order_id=order_id,
                    symbol=symbol,
                    side="sell" if holding.qty > 0 else "buy",
                    qty=qty,
                    price=price,
                    fee=tidy(self.terms.fee(qty, price) + penalty),
                    slippage=ZERO,
                    kind="liquidation",
                    liquidity="taker",
                    filled_at=filled_at,
                    ambiguous=ambiguous,
                )
            )

    def cover_shortfall(self) -> None:
        if self.ledger.cash < 0 and not self.ledger.holdings:
            self.record(Shortfall(at=self.at, amount=tidy(-self.ledger.cash)))

    def _lack_of_funds(self, fill: Fill, marks: Marks) -> str | None:
        if self.ledger.is_spot and fill.side == "sell":
            return f"selling {fill.qty:f} needs more than the {self.ledger.qty(fill.symbol):f} held; spot is long only"
        trial = self.ledger.copy()
        trial.apply(fill)
        free = trial.free_funds(marks)
        return f"the account is {-free:.2f} short of paying for {fill.qty:f} at {fill.price:f}" if free < 0 else None

    def _cancel_spent_exits(self, filled: Order, held_before: Decimal) -> None:
        position_ended = held_before != 0 and held_before * self.ledger.qty(filled.symbol) <= 0
        for order in self.book.of(filled.symbol):
            if filled.parent_id is not None and order.parent_id == filled.parent_id:
                self.cancel(order, "other_exit_filled")
            elif position_ended and order.reduce_only and order.order_id not in self.book.arriving:
                # One that is yet to arrive may be meant for a position that an order ahead of it opens.
                self.cancel(order, "position_closed")

    def _place_exits(self, entry: Order, qty: Decimal) -> list[Order]:
        side: Side = "sell" if entry.side == "buy" else "buy"
        levels: tuple[tuple[OrderKind, Decimal | None], ...] = (
            ("stop_loss", entry.stop_loss),
            ("take_profit", entry.take_profit),
        )
        exits = [
            self.book.add(
                Order(
                    at=self.at,
                    order_id=0,
                    symbol=entry.symbol,
                    side=side,
                    kind=kind,
                    qty=qty,
                    price=level,
                    reduce_only=True,
                    parent_id=entry.order_id,
                )
            )
            for kind, level in levels
            if level is not None
        ]
        self.events.extend(exits)
        return exits
