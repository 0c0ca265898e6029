"""What happens at a bar's open, where the price is known and only the order of placing matters."""

from decimal import Decimal

from backtape.engine.broker.execution import Execution
from backtape.engine.broker.margin import pools_of
from backtape.engine.broker.orders import Order, fills_resting, is_limit, reaches
from backtape.engine.broker.quotes import Quotes
from backtape.engine.broker.tape import Tape
from backtape.engine.broker.targets import Targets
from backtape.engine.broker.trails import behind


class Opening:
    def __init__(self, execution: Execution, quotes: Quotes, tape: Tape) -> None:
        self._execution = execution
        self._book = execution.book
        self._quotes = quotes
        self._tape = tape
        self.begun: list[int] = []  # the exits and trails whose life began here

    def liquidate_if_breached(self) -> None:
        execution, quotes = self._execution, self._quotes
        for pool in pools_of(execution.ledger, execution.terms):
            moving = quotes.moving(pool)
            if moving and pool.cushion(quotes.marks) <= 0:
                execution.liquidate(pool.holdings, quotes.marks, max(bar.open_at for bar in moving))

    def meet(self, orders: list[Order]) -> None:
        if "target" in [order.kind for order in orders]:
            self._meet_with_targets(orders)
        else:
            for order in orders:
                self._meet(order.order_id)

    def _meet_with_targets(self, orders: list[Order]) -> None:
        """Targets are sized together, but never later than an order that was placed on the strength of one."""
        targets = Targets(self._execution, self._quotes.opens())
        waiting: dict[str, Order] = {}
        for order in orders:
            if order.symbol in waiting:
                targets.fill(list(waiting.values()))
                waiting = {}
            if order.kind == "target":
                waiting[order.symbol] = order
                continue
            if waiting and order.price is None:
                waiting = {each.symbol: each for each in targets.reduce(list(waiting.values()))}
            self._meet(order.order_id)
        targets.fill(list(waiting.values()))

    def _meet(self, order_id: int) -> None:
        execution, book = self._execution, self._book
        if (order := book.orders.get(order_id)) is None:
            return
        is_arriving = order_id in book.arriving
        if order.reduce_only and not execution.has_position_for(order):
            if not (is_arriving and execution.rules.takes_new_orders and self._is_behind_its_entry(order)):
                execution.cancel(order, "position_closed")
            return
        if is_arriving and order.kind == "trailing_stop" and order.whole_position:
            order = self._started_from_fill(order)
        price, bar = self._quotes.traded[order.symbol], execution.bars[order.symbol]
        if order.limit is not None and reaches(order, price):
            order, is_arriving = execution.change(order, "triggered", order.qty, order.limit), True
        exits: list[Order] = []
        if is_arriving or not is_limit(order):
            if order.price is not None or execution.terms.volume_share is not None:
                book.arrive(order)
            if reaches(order, price):
                exits = execution.fill(order, price, self._quotes.traded, bar.open_at, is_maker=False)
        elif order.price is not None and fills_resting(order, price):
            is_auction = execution.rules.limit_takes_opening_auction and self._tape.opens_session(bar)
            exits = self._fill_resting(order, price if is_auction else order.price, bar.open_at)
        for exit_order in exits:
            self.begun.append(exit_order.order_id)
            self._meet(exit_order.order_id)

    def _fill_resting(self, order: Order, price: Decimal, filled_at: int) -> list[Order]:
        prices = self._quotes.traded | {order.symbol: price}
        return self._execution.fill(order, price, prices, filled_at, is_maker=True)

    def _is_behind_its_entry(self, order: Order) -> bool:
        """Whether the position that it is meant for is still being bought, as the volume allows."""
        waiting = self._book.at_next_open(order.symbol)
        return any(each.order_id < order.order_id and not each.reduce_only for each in waiting)

    def _started_from_fill(self, trail: Order) -> Order:
        if (entry := self._execution.entries.get(trail.symbol)) is None:
            return trail
        assert trail.trail_pct is not None
        self.begun.append(trail.order_id)
        return self._execution.change(trail, "trailed", trail.qty, behind(entry.price, trail.side, trail.trail_pct))
