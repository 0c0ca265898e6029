"""The account as the gate sees it: at the last close, with its market orders filled and its resting ones waiting."""

from collections.abc import Sequence
from decimal import Decimal

from backtape.engine.broker.ledger import Ledger, is_dust_from, opening_part, signed
from backtape.engine.broker.orders import Order, is_limit, reaches
from backtape.engine.broker.paper import PaperBroker
from backtape.engine.broker.tape import Closes
from backtape.engine.broker.targets import tradable, wanted_qty
from backtape.engine.money import ONE, ZERO

_ROUNDING = Decimal("1e-7")


class Outlook:
    def __init__(self, broker: PaperBroker, closes: Closes, ledger: Ledger) -> None:
        self._broker = broker
        self.closes = closes
        self.ledger = ledger.copy()
        self.filled: list[Order] = []
        self._proposed: list[Order] = []  # resting orders that are not in the book yet
        self._equity: Decimal | None = None

    @property
    def equity(self) -> Decimal:
        """As it is, before any order."""
        if self._equity is None:
            self._equity = self._broker.ledger.equity(self.closes)
        return self._equity

    def with_orders(self, orders: Sequence[Order]) -> "Outlook":
        trial = Outlook(self._broker, self.closes, self.ledger)
        trial._equity = self._equity
        for order in orders:
            if order.price is None:
                trial.fill(order)
            else:
                trial._proposed.append(order)
        return trial

    def fill(self, order: Order) -> None:
        self.filled.append(order)
        if self._broker.tape.latest(order.symbol) is None:
            return
        terms, held = self._broker.terms.of(order.symbol), self.ledger.qty(order.symbol)
        close, change = self.closes[order.symbol], signed(order.side, order.qty)
        if order.kind == "target":
            change = tradable(order, wanted_qty(order, close, self.equity), terms) - held
        if self._broker.rules.dust_closes_position and is_dust_from(held, change):
            change = -held
        if order.reduce_only or (self.ledger.is_spot and change < 0):
            change -= opening_part(held, change)
        price = terms.slipped("buy" if change > 0 else "sell", abs(change), close)
        self.ledger.trade(order.symbol, change, price, terms.fee(abs(change), price), order.leverage)

    def largest_notionals(self) -> dict[str, Decimal]:
        """By symbol, the position's size if all resting orders on its worse side filled."""
        buys = {symbol: holding.qty for symbol, holding in self.ledger.holdings.items()}
        sells = dict(buys)
        resting = [
            (symbol, own.entries.buy_qty, own.entries.sell_qty)
            for symbol, own in self._broker.book.by_symbol.items()
            if own.entries.count
        ]
        resting += [
            (each.symbol, *((each.qty, ZERO) if each.side == "buy" else (ZERO, each.qty))) for each in self._proposed
        ]
        for symbol, bought, sold in resting:
            buys[symbol], sells[symbol] = buys.get(symbol, ZERO) + bought, sells.get(symbol, ZERO) - sold
        return {symbol: max(abs(buys[symbol]), abs(sells[symbol])) * self.closes[symbol] for symbol in buys}

    def held_by_resting(self) -> Decimal:
        funds = ZERO
        held_by_side: dict[tuple[str, str], Decimal] = {}
        for order in (*self._broker.orders.values(), *self._proposed):
            if order.price is None or order.reduce_only or (self.ledger.is_spot and order.side == "sell"):
                continue
            held = held_by_side.get((order.symbol, order.side), self.ledger.qty(order.symbol))
            change = signed(order.side, order.qty)
            held_by_side[order.symbol, order.side] = held + change
            funds += self._funds_for(order, abs(opening_part(held, change)))
        return funds

    def most_held_by_resting(self) -> Decimal:
        """No less than `held_by_resting`, from totals, so that a roomy account need not go through its orders."""
        book = self._broker.book
        funds = sum((self._funds_for(order, order.qty) for order in self._proposed), ZERO)
        for symbol, own in book.by_symbol.items():
            if (entries := own.entries).count:
                terms, close = self._broker.terms.of(symbol), self.closes[symbol]
                funds += entries.margin + entries.notional * max(terms.maker_rate, terms.taker_rate)
                funds += (entries.buy_qty + entries.sell_qty) * terms.fee_per_unit
                funds += entries.count * (terms.min_fee + _ROUNDING)
                marketable = (order for order in book.reached(symbol, close, close) if not order.reduce_only)
                funds += sum((self._funds_for(order, order.qty) for order in marketable), ZERO)
        return funds

    def _funds_for(self, order: Order, opening: Decimal) -> Decimal:
        close = self.closes[order.symbol]
        rests = not reaches(order, close)
        price = order.price if rests and order.price is not None else close
        fee = self._broker.terms.of(order.symbol).fee(opening, price, rests and is_limit(order))
        return opening * price / (order.leverage or ONE) + max(fee, ZERO)
