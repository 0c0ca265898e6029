"""The risk gate's halts, caps and funds check, on orders that are already well formed."""

from collections.abc import Sequence
from decimal import Decimal
from operator import attrgetter

from msgspec.structs import replace

from backtape.engine.broker.ledger import is_dust_from, opening_part, signed
from backtape.engine.broker.orders import Order
from backtape.engine.broker.paper import PaperBroker
from backtape.engine.broker.shortcuts import can_narrow, is_roomy, narrowed
from backtape.engine.broker.sizing import largest_share
from backtape.engine.broker.tape import Closes
from backtape.engine.market.view import MarketView
from backtape.engine.money import ONE, ZERO, decimal_of, exact
from backtape.engine.risk.halts import Halts
from backtape.engine.risk.order_checks import RefusalError
from backtape.engine.risk.outlook import Outlook
from backtape.events.config import RiskConfig

MAX_OPEN_ORDERS = 10_000
_HALF_A_CENT = Decimal("0.005")


class RiskGate:
    def __init__(self, risk: RiskConfig, broker: PaperBroker, view: MarketView, halts: Halts) -> None:
        self.risk = risk
        self._broker = broker
        self._view = view
        self._halts = halts
        self._outlook: tuple[int, Outlook] | None = None

    @property
    def has_caps(self) -> bool:
        risk = self.risk
        return not (risk.max_position_pct is None and risk.max_exposure_pct is None and risk.max_leverage is None)

    @property
    def _has_only_funds_to_check(self) -> bool:
        return not self.has_caps and self.risk.min_notional_usd is None and not self._halts.reason

    def admit(self, order: Order) -> tuple[Order, RefusalError | None]:
        """The order to place, and the refusal that made it reduce-only, if one did. Raises any other."""
        broker = self._broker
        is_plain = order.price is None and not (broker.orders or order.reduce_only) and self._has_only_funds_to_check
        if is_plain and is_roomy(broker.ledger, order, broker.terms, broker.tape):
            return order, None
        outlook, rules = self.outlook(), broker.rules
        held, change = outlook.ledger.qty(order.symbol), signed(order.side, order.qty)
        if order.reduce_only:
            if held * change >= 0:
                position = "long" if order.side == "sell" else "short"
                raise RefusalError("shape", f"reduce_only needs a {position} {order.symbol} position to reduce")
            self.check_room()
            return order, None
        only_reduces = not opening_part(held, change) or (rules.dust_closes_position and is_dust_from(held, change))
        if outlook.ledger.is_spot and order.side == "sell" and rules.spot_sale_only_reduces:
            if not only_reduces:
                self._check(order, outlook, held)
            return replace(order, reduce_only=True), None
        if only_reduces and (outlook.ledger.is_spot or (order.price is None and not self._broker.orders)):
            return order, None
        try:
            self._check(order, outlook, held)
        except RefusalError as refusal:
            if not only_reduces:
                raise
            # It may outlive the position, and must not then open one that the rules would have refused.
            return replace(order, reduce_only=True), refusal
        return order, None

    def admit_targets(self, targets: list[Order], rising: Sequence[Order]) -> list[Order]:
        """Judges them as one. `rising` has those that would add to a position at the last close."""
        try:
            self.check_halts()
            if self.has_caps:
                priced = [order for order in rising or targets if self._broker.tape.latest(order.symbol)]
                self._check_caps(priced, self.outlook().with_orders(targets))
        except RefusalError:
            if rising:
                raise
            # The next open may turn a reduction into an increase, which the rules would have refused.
            return [replace(order, reduce_only=True) for order in targets]
        if self.risk.min_notional_usd is None:
            return targets
        may_rise = {order.symbol for order in rising}
        return [order if order.symbol in may_rise else replace(order, reduce_only=True) for order in targets]

    def check_room(self) -> None:
        if len(self._broker.orders) >= MAX_OPEN_ORDERS:
            raise RefusalError("shape", f"{MAX_OPEN_ORDERS:,} orders are open already; cancel some")

    def check_halts(self) -> None:
        if reason := self._halts.reason:
            raise RefusalError("halted", reason)

    def check_notional(self, notional: Decimal) -> None:
        if (least := self.risk.min_notional_usd) is not None and notional < decimal_of(least):
            raise RefusalError("min_notional", f"notional {notional:.2f} is below risk.min_notional_usd ({least:g})")

    @exact
    def buying_power(self) -> float:
        """The largest notional that one more market order, on the account's own terms, can pay for."""
        outlook, terms = self.outlook(), self._broker.terms
        free = outlook.ledger.free_funds(outlook.closes) - outlook.held_by_resting()
        symbols = self._view.market.symbols
        is_known = len(symbols) == 1 and self._broker.tape.latest(symbols[0]) is not None
        terms, price = (terms.of(symbols[0]), outlook.closes[symbols[0]]) if is_known else (terms, None)
        most = max(free, ZERO) * terms.leverage

        def free_after(share: Decimal) -> Decimal:
            notional = most * share
            paid = notional * terms.slipped("buy", notional, ONE)
            fee = paid * terms.taker_rate + (notional / price * terms.fee_per_unit if price else ZERO)
            margin = (paid if outlook.ledger.is_isolated else notional) / terms.leverage
            return free - margin - (paid - notional) - (max(fee, terms.min_fee) if share else ZERO)

        if most and (left := free_after(ONE)) < 0:
            most *= largest_share(free_after, left, _HALF_A_CENT)
        return float(most)

    def outlook(self) -> Outlook:
        """Carried on from this decision's last order, so that many do not cost the square of their count."""
        orders = list(self._broker.book.immediate.values())
        if len(orders) > 1:
            orders.sort(key=attrgetter("order_id"))
        outlook = self.present_outlook()
        if outlook.filled != orders[: len(outlook.filled)]:
            outlook = Outlook(self._broker, outlook.closes, self._broker.ledger)
            self._outlook = self._view.at, outlook
        for order in orders[len(outlook.filled) :]:
            outlook.fill(order)
        return outlook

    def present_outlook(self) -> Outlook:
        """Good for this tick's closes and equity. Its ledger may lack the latest orders."""
        if self._outlook is None or self._outlook[0] != self._view.at:
            self._outlook = self._view.at, Outlook(self._broker, Closes(self._view), self._broker.ledger)
        return self._outlook[1]

    def _check(self, order: Order, outlook: Outlook, held: Decimal) -> None:
        self.check_room()
        self.check_halts()
        if self.risk.min_notional_usd is not None:
            self.check_notional(order.qty * (order.price or outlook.closes[order.symbol]))
        outlook = outlook.with_orders([order])
        if self.has_caps:
            self._check_caps([order], outlook)
        if not self.risk.check_funds:
            return
        if outlook.ledger.is_spot and order.side == "sell":
            raise RefusalError("funds", f"selling {order.qty:f} needs more than the {held:f} held; spot is long only")
        ledger, most_needed = outlook.ledger, outlook.most_held_by_resting()
        if can_narrow(ledger) and narrowed(ledger, (), {}, self._broker.terms, self._broker.tape).cash >= most_needed:
            return
        if (free := ledger.free_funds(outlook.closes)) < most_needed and (free := free - outlook.held_by_resting()) < 0:
            raise RefusalError("funds", f"the account is {-free:.2f} short of paying for it, with fees and open orders")

    def _check_caps(self, orders: Sequence[Order], outlook: Outlook) -> None:
        risk, equity, notionals = self.risk, outlook.equity, outlook.largest_notionals()
        gross = sum(notionals.values(), ZERO)
        largest = max((notionals.get(order.symbol, ZERO) for order in orders), default=ZERO)
        caps = (
            ("max_position", "position", largest, risk.max_position_pct),
            ("max_exposure", "exposure", gross, risk.max_exposure_pct),
        )
        for rule, what, size, cap in caps:
            if cap is not None and size * 100 > equity * decimal_of(cap):
                raise RefusalError(
                    rule, f"the {what} would be {size:.2f}, over risk.{rule}_pct ({cap:g}%) of {equity:.2f}"
                )
        if (cap := risk.max_leverage) is not None:
            if (leverage := max((order.leverage or ONE for order in orders), default=ONE)) > decimal_of(cap):
                raise RefusalError("max_leverage", f"leverage {leverage} is over risk.max_leverage ({cap:g})")
            if gross > equity * decimal_of(cap):
                reason = f"the exposure would be {gross:.2f}, over risk.max_leverage ({cap:g}) times {equity:.2f}"
                raise RefusalError("max_leverage", reason)
