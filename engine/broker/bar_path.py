"""Walks prices through a tick's bars, filling what they meet.

A bar does not say whether its high or its low came first, so the walk assumes the worse: from the open against the
position, then to the other extreme, and then, for whatever was entered on the way, against the position once more.
"""

from collections.abc import Mapping
from decimal import Decimal

from backtape.engine.broker.execution import Execution
from backtape.engine.broker.margin import breach_fraction, is_breached
from backtape.engine.broker.orders import Order, fills_resting, is_limit, reaches, waits_for_fall
from backtape.engine.money import ZERO, decimal_of
from backtape.engine.ports import Prices
from backtape.events.ticks import Bar


class BarPath:
    def __init__(self, execution: Execution, bars: Mapping[str, Bar], prices: Prices) -> None:
        self._execution = execution
        self._book = execution.book
        self._ledger = execution.ledger
        # An order cannot meet a bar that had opened before it was placed, as a slower symbol's may have.
        self._live = {
            order.order_id: order
            for order in self._book.orders.values()
            if order.symbol in bars and bars[order.symbol].open_at >= order.at
        }
        margined = () if self._ledger.is_spot else self._ledger.holdings
        involved = [*margined, *[order.symbol for order in self._live.values()]]
        self._bars = {symbol: bars[symbol] for symbol in involved if symbol in bars}
        self._here = {
            symbol: decimal_of(bars[symbol].open if symbol in bars else prices.close(symbol)) for symbol in involved
        }
        self._filled_on_leg: dict[int, int] = {}

    def meet_open(self) -> None:
        if not self._bars:
            return
        if self._is_breached(self._here):
            self._execution.liquidate(self._here, max(bar.open_at for bar in self._bars.values()))
        for order in list(self._live.values()):
            self._open(order)

    def meet_range(self) -> None:
        first = self._first_extremes()
        if not self._live_orders() and not self._is_breached(first):
            return
        self._walk(1, first)
        others = {
            symbol: decimal_of(bar.low if first[symbol] == decimal_of(bar.high) else bar.high)
            for symbol, bar in self._bars.items()
        }
        self._walk(2, first | others)
        if self._filled_on_leg:
            self._walk(3, self._first_extremes())

    def _open(self, order: Order) -> None:
        if order.order_id not in self._book.orders:
            return
        price, opened_at = self._here[order.symbol], self._bars[order.symbol].open_at
        exits = []
        if order.reduce_only and not self._execution.has_position_for(order):
            self._execution.cancel(order, "position_closed")
        elif order.order_id in self._book.arriving or not is_limit(order):
            self._book.arriving.discard(order.order_id)
            if reaches(order, price):
                exits = self._execution.fill(order, price, self._here, opened_at, is_maker=False)
        elif order.price is not None and fills_resting(order, price):
            marks = self._here | {order.symbol: order.price}
            exits = self._execution.fill(order, order.price, marks, opened_at, is_maker=True)
        for exit_order in exits:
            self._live[exit_order.order_id] = exit_order
            self._open(exit_order)

    def _first_extremes(self) -> dict[str, Decimal]:
        """Against each position; with no position, the extreme nearer to the open."""
        ends = dict(self._here)
        for symbol, bar in self._bars.items():
            held = self._ledger.qty(symbol)
            falls = held > 0 if held else bar.open - bar.low <= bar.high - bar.open
            ends[symbol] = decimal_of(bar.low if falls else bar.high)
        return ends

    def _walk(self, leg: int, ends: dict[str, Decimal]) -> None:
        """Moves all prices together to `ends`. Each round takes an order off the book, so the loop ends."""
        while True:
            met = [
                (self._fraction(order.price, self._here[order.symbol], ends[order.symbol]), order.order_id, order.price)
                for order in self._live_orders()
                if order.price is not None and fills_resting(order, ends[order.symbol])
            ]
            nearest = min(met, default=None)
            breach = self._breach(ends)
            if breach is not None and (nearest is None or breach < nearest[0]):
                self._move(breach, ends)
                self._execution.liquidate(self._here, self._execution.at, self._liquidation_is_ambiguous(leg))
                return
            if nearest is None:
                self._here = dict(ends)
                return
            fraction, order_id, level = nearest
            self._move(fraction, ends)
            self._fill_in_range(self._live[order_id], level, leg)

    def _fill_in_range(self, order: Order, level: Decimal, leg: int) -> None:
        self._here[order.symbol] = level
        ambiguous = not is_limit(order) and self._is_ambiguous(order, leg)
        exits = self._execution.fill(order, level, self._here, self._execution.at, is_limit(order), ambiguous)
        self._filled_on_leg[order.order_id] = leg
        for exit_order in exits:
            self._book.arriving.discard(exit_order.order_id)
            # The bar's best price may have come before the entry, so the take-profit waits for the next bar.
            if exit_order.kind == "stop_loss":
                self._live[exit_order.order_id] = exit_order

    def _is_ambiguous(self, stop: Order, leg: int) -> bool:
        """Whether another path through the same bar would have spared the position this stop."""
        held = self._ledger.qty(stop.symbol)
        if not held or (held > 0) != (stop.side == "sell"):
            return False
        may_precede_entry = self._filled_on_leg.get(stop.parent_id or 0, leg) < leg
        if may_precede_entry and not reaches(stop, decimal_of(self._bars[stop.symbol].close)):
            return True
        return self._profit_was_in_reach(stop.symbol)

    def _liquidation_is_ambiguous(self, leg: int) -> bool:
        closes = self._here | {symbol: decimal_of(bar.close) for symbol, bar in self._bars.items()}
        may_precede_entry = any(filled_on < leg for filled_on in self._filled_on_leg.values())
        if may_precede_entry and not self._is_breached(closes):
            return True
        return any(map(self._profit_was_in_reach, self._ledger.holdings))

    def _profit_was_in_reach(self, symbol: str) -> bool:
        if symbol not in self._bars:
            return False
        is_long, bar = self._ledger.qty(symbol) > 0, self._bars[symbol]
        best = decimal_of(bar.high if is_long else bar.low)
        return any(
            is_limit(order) and waits_for_fall(order) != is_long and fills_resting(order, best)
            for order in self._book.of(symbol)
        )

    def _live_orders(self) -> list[Order]:
        return [order for order_id, order in self._live.items() if order_id in self._book.orders]

    def _is_breached(self, marks: dict[str, Decimal]) -> bool:
        return is_breached(self._ledger, marks, self._execution.terms.maintenance_rate)

    def _breach(self, ends: dict[str, Decimal]) -> Decimal | None:
        return breach_fraction(self._ledger, self._here, ends, self._execution.terms.maintenance_rate)

    def _move(self, fraction: Decimal, ends: dict[str, Decimal]) -> None:
        self._here = {symbol: price + (ends[symbol] - price) * fraction for symbol, price in self._here.items()}

    @staticmethod
    def _fraction(level: Decimal, start: Decimal, end: Decimal) -> Decimal:
        return max((level - start) / (end - start), ZERO) if end != start else ZERO
