"""Turns a matched order into events: its fill, or as much of it as the bar's volume and the funds allow."""

from collections.abc import Iterable, Mapping
from copy import copy
from decimal import Decimal
from typing import Literal

from msgspec.structs import replace

from backtape.engine.broker.book import OrderBook
from backtape.engine.broker.costs import Terms
from backtape.engine.broker.exits import exits_for
from backtape.engine.broker.ledger import Holding, Ledger, Marks, is_dust_from, opening_part, signed
from backtape.engine.broker.orders import Order, after_change, after_fill, is_limit, within_limit
from backtape.engine.money import ZERO, decimal_of, tidy, to_cash, to_float_digits
from backtape.events.actions import Side
from backtape.events.base import Event
from backtape.events.rules import Rules
from backtape.events.run import Fill, Liquidation, OrderChanged, Shortfall
from backtape.events.ticks import Bar

ChangeReason = Literal["triggered", "resized", "trailed"]


class Execution:
    """Collects one tick's events, and books each as it happens."""

    def __init__(
        self, at: int, bars: Mapping[str, Bar], book: OrderBook, ledger: Ledger, terms: Terms, rules: Rules
    ) -> None:
        self.at = at
        self.bars = bars  # those in which anything can trade
        self.book = book
        self.ledger = ledger
        self.terms = terms
        self.rules = rules
        self.events: list[Event] = []
        self.ran_short = False  # whether the amount of money made a difference
        self.entries: dict[str, Fill] = {}  # the first fills of the positions that this tick began
        self._volume_taken: dict[str, Decimal] = {}

    def trial(self) -> "Execution":
        """One whose events count for nothing. It shares the book, which the caller rolls back."""
        twin = copy(self)
        twin.ledger, twin.events = self.ledger.copy(), []
        twin.entries, twin._volume_taken = dict(self.entries), dict(self._volume_taken)
        return twin

    def record(self, event: Event) -> None:
        self.ledger.apply(event)
        self.events.append(event)

    def cancel(self, order: Order, reason: str, detail: str = "") -> None:
        self.ran_short |= reason == "funds"
        self.events.append(self.book.cancel(order.order_id, self.at, reason, detail))

    def change(self, order: Order, reason: ChangeReason, qty: Decimal, price: Decimal | None) -> Order:
        change = OrderChanged(
            at=self.at, order_id=order.order_id, symbol=order.symbol, reason=reason, qty=qty, price=price
        )
        self.events.append(change)
        return self.book.put(after_change(order, change))

    def mark_ambiguous(self, index: int) -> None:
        fill = self.events[index]
        assert isinstance(fill, Fill)
        self.events[index] = replace(fill, ambiguous=True)

    def has_position_for(self, order: Order) -> bool:
        return signed(order.side, self.ledger.qty(order.symbol)) < 0

    def volume_left(self, symbol: str) -> Decimal | None:
        """What the account's orders may still take of the symbol's bar. None is no limit."""
        if (share := self.terms.volume_share) is None:
            return None
        left = decimal_of(self.bars[symbol].volume) * share - self._volume_taken.get(symbol, ZERO)
        return self.terms.of(symbol).rounded_down(max(left, ZERO))

    def fill(
        self, order: Order, market: Decimal, prices: Marks, filled_at: int, is_maker: bool, ambiguous: bool = False
    ) -> list[Order]:
        """Fills the order at the market price given, or cancels it if it cannot be paid for. Returns its new exits."""
        held = self.ledger.qty(order.symbol)
        qty = order.qty
        if order.reduce_only:
            qty = tidy(abs(held) if order.whole_position else min(qty, abs(held)))
        qty, remaining = self._within_volume(order, self._without_dust(order.side, qty, held), held)
        if not qty:
            if order.price is not None and not is_limit(order):
                self._stop_entering(self.change(order, "triggered", order.qty, None))
            return []
        fill = self.priced(order, order.side, qty, market, filled_at, is_maker, remaining, ambiguous)
        if opening_part(held, signed(order.side, qty)) and (lack := self._lack_of_funds(fill, prices)):
            self.cancel(order, "funds", lack)
            return []
        return self.book_fill(order, fill)

    def priced(
        self,
        order: Order,
        side: Side,
        qty: Decimal,
        market: Decimal,
        filled_at: int,
        is_maker: bool = False,
        remaining: Decimal | None = None,
        ambiguous: bool = False,
    ) -> Fill:
        """The fill as it would be. Nothing is booked."""
        terms, doubts = self.terms.of(order.symbol), self.book.doubts
        price = market if is_maker else within_limit(order, terms.slipped(side, qty, market))
        if (prepaid := self.book.fees_prepaid.get(order.order_id)) is None:
            fee = terms.fee(qty, price, is_maker)
        else:
            fee = tidy(max(terms.fee_by_size(qty, price, is_maker) - prepaid, ZERO))
        return Fill(
            at=self.at,
            order_id=order.order_id,
            symbol=order.symbol,
            side=side,
            qty=qty,
            price=price,
            fee=fee,
            slippage=ZERO if price == market else to_cash(abs(price - market) * qty),
            kind=order.kind,
            liquidity="maker" if is_maker else "taker",
            filled_at=filled_at,
            leverage=order.leverage,
            ambiguous=ambiguous or order.symbol in doubts or order.order_id in doubts,
            remaining=remaining,
            tag=order.tag,
        )

    def book_fill(self, order: Order, fill: Fill) -> list[Order]:
        """Books it, with what it cancels. Returns the exits that it brings to life."""
        book, symbol = self.book, order.symbol
        held = self.ledger.qty(symbol)
        if fill.remaining:
            self._keep_open(order, fill, fill.remaining)
        else:
            book.remove(order.order_id)
        if self.terms.volume_share is not None:
            self._volume_taken[symbol] = self._volume_taken.get(symbol, ZERO) + fill.qty
        self._record_fill(fill)
        opening = opening_part(held, signed(fill.side, fill.qty))
        if opening and held * opening <= 0:
            self.entries[symbol] = fill
        if symbol in book.by_symbol:
            self._settle_other_orders(order, fill, held)
        return self._place_exits(order, fill.price, tidy(abs(opening))) if opening else []

    def liquidate(self, symbols: Iterable[str], marks: Marks, filled_at: int, ambiguous: bool = False) -> None:
        self.ran_short = True
        symbols = list(symbols)
        for order in self.book.of(symbols[0]) if self.ledger.is_isolated else list(self.book.orders.values()):
            self.cancel(order, "liquidation")
        for symbol in symbols:
            holding, terms = self.ledger.holdings[symbol], self.terms.of(symbol)
            qty, price = tidy(abs(holding.qty)), to_float_digits(marks[symbol])
            fee, penalty = terms.fee(qty, price), to_cash(qty * price * terms.penalty_rate)
            if self.ledger.is_isolated:
                penalty = min(penalty, to_cash(max(holding.margin + holding.qty * price - holding.cost - fee, ZERO)))
            fill = self._forced(symbol, holding, price, tidy(fee + penalty), "liquidation", filled_at, ambiguous)
            self.record(
                Liquidation(at=self.at, order_id=fill.order_id, symbol=symbol, qty=qty, price=price, penalty=penalty)
            )
            self._record_fill(fill)

    def pay_out(self, last: Bar) -> None:
        """Ends all dealings in a symbol whose data has ended."""
        for order in self.book.of(last.symbol):
            self.cancel(order, "data_end")
        if holding := self.ledger.holdings.get(last.symbol):
            self._record_fill(
                self._forced(last.symbol, holding, decimal_of(last.close), ZERO, "data_end", last.close_at)
            )

    def cover_shortfall(self) -> None:
        if self.ledger.cash < 0 and not self.ledger.holdings:
            self.ran_short = True
            self.record(Shortfall(at=self.at, amount=tidy(-self.ledger.cash)))

    def _forced(
        self,
        symbol: str,
        holding: Holding,
        price: Decimal,
        fee: Decimal,
        kind: Literal["liquidation", "data_end"],
        filled_at: int,
        ambiguous: bool = False,
    ) -> Fill:
        return Fill(
            at=self.at,
            order_id=self.book.next_id(),
            symbol=symbol,
            side="sell" if holding.qty > 0 else "buy",
            qty=tidy(abs(holding.qty)),
            price=price,
            fee=fee,
            slippage=ZERO,
            kind=kind,
            liquidity="taker",
            filled_at=filled_at,
            ambiguous=ambiguous or symbol in self.book.doubts,
        )

    def _record_fill(self, fill: Fill) -> None:
        held = self.ledger.holdings.get(fill.symbol) if self.ledger.is_isolated else None
        self.record(fill)
        if self.book.doubts:
            self.book.doubts -= {fill.symbol, fill.order_id}
        if held and signed(fill.side, held.qty) < 0:
            # An isolated position, or the part of it that is closed, can lose its own margin and no more.
            closed = min(fill.qty, abs(held.qty))
            left = (held.margin + held.qty * fill.price - held.cost) * closed / abs(held.qty)
            if (excess := to_cash(fill.fee * closed / fill.qty - left)) > 0:
                self.record(Shortfall(at=self.at, amount=excess, symbol=fill.symbol))

    def _without_dust(self, side: Side, qty: Decimal, held: Decimal) -> Decimal:
        closes = self.rules.dust_closes_position and is_dust_from(held, signed(side, qty))
        return tidy(abs(held)) if closes else qty

    def _within_volume(self, order: Order, qty: Decimal, held: Decimal) -> tuple[Decimal, Decimal | None]:
        """What fills now, and what remains."""
        left = self.volume_left(order.symbol)
        if left is None or qty <= left:
            return qty, None
        part = self._without_dust(order.side, left, held)
        return part, tidy(qty - part) or None

    def _keep_open(self, order: Order, fill: Fill, remaining: Decimal) -> None:
        self.book.arrive(self.book.put(after_fill(order, remaining)))
        if (terms := self.terms.of(order.symbol)).min_fee:
            owed = terms.fee_by_size(fill.qty, fill.price, fill.liquidity == "maker")
            prepaid = self.book.fees_prepaid.get(order.order_id, ZERO) + fill.fee - owed
            self.book.fees_prepaid = self.book.fees_prepaid | {order.order_id: prepaid}

    def _lack_of_funds(self, fill: Fill, prices: Marks) -> str | None:
        if not self.ledger.is_spot:
            trial = self.ledger.copy()
            trial.apply(fill)
            free = trial.free_funds(prices)
        elif fill.side == "buy":
            free = self.ledger.cash - to_cash(fill.qty * fill.price) - fill.fee
        else:
            return f"selling {fill.qty:f} needs more than the {self.ledger.qty(fill.symbol):f} held; spot is long only"
        return f"the account is {-free:.2f} short of paying for {fill.qty:f} at {fill.price:f}" if free < 0 else None

    def _settle_other_orders(self, filled: Order, fill: Fill, held_before: Decimal) -> None:
        """The exits beside the one that filled, and all that ends with the position."""
        book = self.book
        has_ended = held_before != 0 and held_before * self.ledger.qty(filled.symbol) <= 0
        if has_ended or filled.whole_position:
            others = book.reducers(filled.symbol)
        else:
            others = [] if filled.parent_id is None else book.exits_of(filled.parent_id)
        for order in others:
            in_bracket = filled.parent_id is not None and order.parent_id == filled.parent_id
            if in_bracket and fill.remaining:
                if order.order_id != filled.order_id:
                    self.change(order, "resized", fill.remaining, order.price)
            elif in_bracket or (has_ended and filled.whole_position and order.whole_position):
                self.cancel(order, "other_exit_filled")
            elif has_ended and order.order_id not in book.arriving:
                # One that is yet to arrive may be meant for a position that an order ahead of it opens.
                self.cancel(order, "position_closed")
        self._stop_entering(filled)

    def _stop_entering(self, exit_order: Order) -> None:
        """What the volume has held up of an entry would otherwise go on buying what its exit sells."""
        book = self.book
        if entry := book.orders.get(exit_order.parent_id or 0):
            self.cancel(entry, "exit_filled")
        elif exit_order.whole_position and self.terms.volume_share is not None:
            for order in book.of(exit_order.symbol):
                is_under_way = order.price is None and order.order_id not in book.arriving
                if is_under_way and order.side != exit_order.side and not order.reduce_only:
                    self.cancel(order, "exit_filled")

    def _place_exits(self, entry: Order, price: Decimal, qty: Decimal) -> list[Order]:
        if earlier := self.book.exits_of(entry.order_id):
            for order in earlier:
                self.change(order, "resized", tidy(order.qty + qty), order.price)
            return []
        exits = [self.book.add(order) for order in exits_for(entry, price, qty, self.at)]
        self.events.extend(exits)
        return exits
