"""Targets, sized at the open: reductions fill first, and the increases share what money there is."""

from collections.abc import Sequence
from decimal import Decimal

from msgspec import Struct
from msgspec.structs import replace

from backtape.engine.broker.costs import Terms
from backtape.engine.broker.execution import Execution
from backtape.engine.broker.ledger import DUST, Marks
from backtape.engine.broker.orders import Order
from backtape.engine.broker.sizing import largest_share
from backtape.engine.money import ONE, PERCENT, ZERO, tidy
from backtape.events.run import Fill

_NUDGE = ONE + Decimal("1e-13")  # a weight of 1/3 has 15 digits, and must not lose a lot to the rest
_LOT_NUDGE = ONE + Decimal("1e-10")  # likewise for a share that stops just short of spending all
_PRECISION = Decimal("2e-11")  # sizes have 12 digits
_CASH_ROUNDING = Decimal("4e-8")


class Increase(Struct, frozen=True, gc=False):
    order: Order
    held: Decimal
    kept: Decimal  # the size that stays: none of a position that is reversed
    wanted: Decimal  # the size to reach, not rounded
    sign: int
    most: Decimal | None  # the size that the bar's volume allows, if it allows less


def wanted_qty(order: Order, price: Decimal, equity: Decimal) -> Decimal:
    """Signed, and not rounded."""
    if order.target_weight is None:
        return order.target_qty or ZERO
    return order.target_weight * max(equity, ZERO) / price


def tradable(order: Order, qty: Decimal, terms: Terms) -> Decimal:
    return tidy(qty) if terms.lot is None and qty == order.target_qty else terms.rounded_down(qty * _NUDGE)


class Targets:
    def __init__(self, execution: Execution, opens: Marks) -> None:
        """Make it before any fill at this open, since that is when equity is taken."""
        self._execution = execution
        self._ledger = execution.ledger
        self._opens = opens
        self._equity = execution.ledger.equity(opens)

    def reduce(self, orders: Sequence[Order]) -> list[Order]:
        """Fills those that only reduce a position, and returns the others."""
        return [increase.order for increase in self._reduce(orders)]

    def fill(self, orders: Sequence[Order]) -> None:
        increases = sorted(self._reduce(orders), key=lambda each: each.held * each.sign >= 0)  # reversals free margin
        if not increases:
            return
        has_lots = any(self._execution.terms.of(each.order.symbol).lot for each in increases)
        fills = self._fills(increases, ONE, in_lots=False)
        share, lack = ONE, ZERO
        if (free := self._free_after(fills)) < 0:
            costs = sum((fill.fee + fill.slippage for fill in fills if fill), ZERO)
            share, lack = self._affordable_share(increases, fills, free), -free - costs
        if has_lots:
            fills = self._fills(increases, min(share * _LOT_NUDGE, ONE), in_lots=True)
        if (share < ONE and not has_lots) or (has_lots and self._free_after(fills) < 0):
            fills = self._fills(increases, share, in_lots=True, nudge=ONE)
        # Drift and costs shrink most rebalances a little. Only more than that is worth waiting for, or telling.
        is_short = lack > self._equity * PERCENT and not any(each.order.band for each in increases)
        may_get_funds = is_short and len(self._execution.book.targets) > len(increases)
        for increase, fill in zip(increases, fills, strict=True):
            self._finish(increase, fill, lack if is_short else ZERO, may_get_funds)

    def _reduce(self, orders: Sequence[Order]) -> list[Increase]:
        execution, increases = self._execution, []
        for order in orders:
            if order.order_id not in execution.book.orders:
                continue
            terms, price = execution.terms.of(order.symbol), self._opens[order.symbol]
            held, wanted = self._ledger.qty(order.symbol), wanted_qty(order, price, self._equity)
            if order.reduce_only and (wanted * held < 0 or abs(wanted) > abs(held)):
                wanted = ZERO if wanted * held < 0 else held
            gap = abs(wanted - held)
            if gap <= abs(held) * DUST or (order.band and gap * price <= order.band * self._equity):
                execution.cancel(order, "on_target")
                continue
            left = execution.volume_left(order.symbol)
            kept = abs(held) if held * wanted > 0 else ZERO
            if abs(wanted) <= kept or (left is not None and left <= abs(held) - kept):
                self._fill_reduction(order, tradable(order, wanted, terms) - held, left)
            else:
                most = None if left is None else kept + left - (abs(held) - kept)
                most = most if most is not None and most < abs(tradable(order, wanted, terms)) else None
                increases.append(Increase(order, held, kept, abs(wanted), 1 if wanted > 0 else -1, most))
        return increases

    def _fill_reduction(self, order: Order, change: Decimal, volume_left: Decimal | None) -> None:
        qty = abs(change) if volume_left is None else min(abs(change), volume_left)
        if not change:
            self._execution.cancel(order, "on_target")
        elif qty:
            self._execution.book_fill(order, self._priced(order, qty.copy_sign(change), abs(change) - qty))

    def _priced(self, order: Order, change: Decimal, remaining: Decimal = ZERO) -> Fill:
        execution, symbol = self._execution, order.symbol
        return execution.priced(
            order,
            "buy" if change > 0 else "sell",
            tidy(abs(change)),
            self._opens[symbol],
            execution.bars[symbol].open_at,
            remaining=tidy(remaining) if remaining else None,
        )

    def _fills(
        self, increases: Sequence[Increase], share: Decimal, in_lots: bool, nudge: Decimal = _NUDGE
    ) -> list[Fill | None]:
        fills: list[Fill | None] = []
        for each in increases:
            terms = self._execution.terms.of(each.order.symbol)
            size = each.wanted if each.most is None else each.most
            if share < ONE:
                size = each.kept + (size - each.kept) * share
            is_exact = terms.lot is None and size * each.sign == each.order.target_qty
            if not is_exact and (in_lots or terms.lot is None):
                size = max(terms.rounded_down(size * nudge if share == ONE else size), each.kept)
            change = size * each.sign - each.held
            fills.append(self._priced(each.order, change) if abs(change) > abs(each.held) * DUST else None)
        return fills

    def _free_after(self, fills: Sequence[Fill | None]) -> Decimal:
        trial = self._ledger.copy()
        for fill in fills:
            if fill:
                trial.apply(fill)
        return trial.free_funds(self._opens)

    def _affordable_share(self, increases: Sequence[Increase], whole: Sequence[Fill | None], free: Decimal) -> Decimal:
        notional = sum((fill.qty * fill.price for fill in whole if fill), ZERO)
        tolerance = notional * _PRECISION + _CASH_ROUNDING * len(increases)
        return largest_share(lambda share: self._free_after(self._fills(increases, share, False)), free, tolerance)

    def _finish(self, increase: Increase, fill: Fill | None, lack: Decimal, may_get_funds: bool) -> None:
        execution, order = self._execution, increase.order
        whole = abs(tradable(order, increase.wanted * increase.sign, execution.terms.of(order.symbol)) - increase.held)
        rest = whole - (fill.qty if fill else ZERO)
        stays_open = rest > 0 and bool(lack or increase.most is not None)
        if fill:
            execution.book_fill(order, replace(fill, remaining=tidy(rest)) if stays_open else fill)
        if stays_open and lack and not may_get_funds:
            execution.cancel(order, "funds", f"the account is {lack:.2f} short of paying for its targets")
        elif not fill and not stays_open:
            execution.cancel(order, "on_target" if increase.held else "below_lot")
