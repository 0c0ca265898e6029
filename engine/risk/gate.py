"""The risk gate's halts, caps and funds check, on an order that is already well formed."""

from decimal import Decimal

from msgspec.structs import replace

from backtape.engine.broker.costs import Terms
from backtape.engine.broker.ledger import Ledger, opening_part, signed
from backtape.engine.broker.margin import has_many_margined, narrowed
from backtape.engine.broker.orders import Order, is_limit, reaches
from backtape.engine.market.view import MarketView
from backtape.engine.money import ONE, ZERO, decimal_of
from backtape.engine.ports import Broker
from backtape.engine.risk.halts import Halts
from backtape.engine.risk.order_checks import RefusalError
from backtape.events.config import RiskConfig

MAX_OPEN_ORDERS = 10_000


class Closes(dict[str, Decimal]):
    """Last closes, converted as they are needed."""

    def __init__(self, view: MarketView) -> None:
        self._view = view

    def __missing__(self, symbol: str) -> Decimal:
        self[symbol] = close = decimal_of(self._view.close(symbol))
        return close


class Outlook:
    """The account at the last close, were its market orders filled and its resting ones still waiting."""

    def __init__(self, ledger: Ledger, terms: Terms, closes: Closes) -> None:
        self._terms = terms
        self.closes = closes
        self.ledger = ledger.copy()
        self.orders: list[Order] = []
        self.resting: list[Order] = []

    def with_order(self, order: Order) -> "Outlook":
        trial = Outlook(self.ledger, self._terms, self.closes)
        trial.resting += self.resting
        trial.add(order)
        return trial

    def add(self, order: Order) -> None:
        self.orders.append(order)
        if order.price is not None:
            if not order.reduce_only:
                self.resting.append(order)
            return
        change = signed(order.side, order.qty)
        if order.reduce_only or (self.ledger.is_spot and order.side == "sell"):
            change -= opening_part(self.ledger.qty(order.symbol), change)
        price = self._terms.slipped(order.side, abs(change), self.closes[order.symbol])
        self.ledger.trade(order.symbol, change, price, self._terms.fee(abs(change), price), order.leverage)

    def largest_notionals(self) -> dict[str, Decimal]:
        """By symbol, the position's size if all resting orders on its worse side filled."""
        buys = {symbol: holding.qty for symbol, holding in self.ledger.holdings.items()}
        sells = dict(buys)
        for order in self.resting:
            for totals, side in ((buys, "buy"), (sells, "sell")):
                change = signed(order.side, order.qty) if order.side == side else ZERO
                totals[order.symbol] = totals.get(order.symbol, ZERO) + change
        return {symbol: max(abs(buys[symbol]), abs(sells[symbol])) * self.closes[symbol] for symbol in buys}

    def held_by_resting(self) -> Decimal:
        funds = ZERO
        held_by_side: dict[tuple[str, str], Decimal] = {}
        for order in self.resting:
            held = held_by_side.get((order.symbol, order.side), self.ledger.qty(order.symbol))
            change = signed(order.side, order.qty)
            held_by_side[order.symbol, order.side] = held + change
            if order.price is not None and not (self.ledger.is_spot and order.side == "sell"):
                opening = abs(opening_part(held, change))
                close = self.closes[order.symbol]
                rests = not reaches(order, close)
                price = order.price if rests else close
                funds += opening * price / (order.leverage or ONE)
                funds += max(self._terms.fee(opening, price, rests and is_limit(order)), ZERO)
        return funds


class RiskGate:
    def __init__(self, risk: RiskConfig, broker: Broker, view: MarketView, halts: Halts) -> None:
        self.risk = risk
        self._broker = broker
        self._view = view
        self._halts = halts
        self._outlook: tuple[int, Outlook] | None = None

    def admit(self, order: Order) -> Order:
        """Returns the order to place, or raises the first rule that refuses it."""
        outlook = self._present_outlook()
        held = outlook.ledger.qty(order.symbol)
        only_reduces = not opening_part(held, signed(order.side, order.qty))
        if only_reduces and (outlook.ledger.is_spot or (order.price is None and not outlook.orders)):
            return order
        try:
            self._check(order, outlook, held)
        except RefusalError:
            if not only_reduces:
                raise
            # It may outlive the position, and must not then open one that the rules would have refused.
            return replace(order, reduce_only=True)
        return order

    def _present_outlook(self) -> Outlook:
        """Carried on from the last order of this decision, so that a rebalance does not cost the square of its size."""
        orders = list(self._broker.orders.values())
        at, outlook = self._outlook or (None, None)
        if outlook is None or at != self._view.at or outlook.orders != orders[: len(outlook.orders)]:
            outlook = Outlook(self._broker.ledger, self._broker.terms, Closes(self._view))
            self._outlook = self._view.at, outlook
        for order in orders[len(outlook.orders) :]:
            outlook.add(order)
        return outlook

    def _check(self, order: Order, outlook: Outlook, held: Decimal) -> None:
        if len(self._broker.orders) >= MAX_OPEN_ORDERS:
            raise RefusalError("shape", f"{MAX_OPEN_ORDERS:,} orders are open already; cancel some")
        if reason := self._halts.reason:
            raise RefusalError("halted", reason)
        if (least := self.risk.min_notional_usd) is not None:
            notional = order.qty * (order.price or outlook.closes[order.symbol])
            if notional < decimal_of(least):
                reason = f"notional {notional:.2f} is below risk.min_notional_usd ({least:g})"
                raise RefusalError("min_notional", reason)
        outlook = outlook.with_order(order)
        self._check_caps(order, outlook)
        if not self.risk.check_funds:
            return
        if outlook.ledger.is_spot and order.side == "sell":
            raise RefusalError("funds", f"selling {order.qty:f} needs more than the {held:f} held; spot is long only")
        ledger, needed = outlook.ledger, outlook.held_by_resting()
        if has_many_margined(ledger) and narrowed(ledger, (), {}, self._view.close, 0.0).cash >= needed:
            return
        if (free := ledger.free_funds(outlook.closes) - needed) < 0:
            raise RefusalError("funds", f"the account is {-free:.2f} short of paying for it, with fees and open orders")

    def _check_caps(self, order: Order, outlook: Outlook) -> None:
        risk = self.risk
        if risk.max_position_pct is None and risk.max_exposure_pct is None and risk.max_leverage is None:
            return
        equity = self._broker.ledger.equity(outlook.closes)
        notionals = outlook.largest_notionals()
        gross = sum(notionals.values(), ZERO)
        caps = (
            ("max_position", "position", notionals.get(order.symbol, ZERO), risk.max_position_pct),
            ("max_exposure", "exposure", gross, risk.max_exposure_pct),
        )
        for rule, what, size, cap in caps:
            if cap is not None and size * 100 > equity * decimal_of(cap):
                raise RefusalError(
                    rule, f"the {what} would be {size:.2f}, over risk.{rule}_pct ({cap:g}%) of {equity:.2f}"
                )
        if (cap := risk.max_leverage) is not None:
            if (order.leverage or ONE) > decimal_of(cap):
                raise RefusalError(
                    "max_leverage", f"leverage {order.leverage or 1} is over risk.max_leverage ({cap:g})"
                )
            if gross > equity * decimal_of(cap):
                reason = f"the exposure would be {gross:.2f}, over risk.max_leverage ({cap:g}) times {equity:.2f}"
                raise RefusalError("max_leverage", reason)
