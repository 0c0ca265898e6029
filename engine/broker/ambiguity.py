"""Whether another path through the same bars would have given other fills."""

from collections import Counter
from collections.abc import Collection, Iterable
from decimal import Decimal

from backtape.engine.broker.execution import Execution
from backtape.engine.broker.margin import Pool
from backtape.engine.broker.orders import Order, fills_resting, is_limit, reaches, waits_for_fall
from backtape.engine.broker.quotes import Quotes
from backtape.engine.broker.trails import best_price, level_after
from backtape.engine.money import decimal_of
from backtape.events.run import Fill, OrderCancelled


class Ambiguity:
    def __init__(self, execution: Execution, quotes: Quotes) -> None:
        self._execution = execution
        self._quotes = quotes
        self.filled_on_leg: dict[int, int] = {}

    def extreme_toward(self, order: Order) -> Decimal:
        bar = self._quotes.bars[order.symbol]
        return decimal_of(bar.low if waits_for_fall(order) else bar.high)

    def of_fill(self, order: Order, leg: int) -> bool:
        execution, bar = self._execution, self._quotes.bars[order.symbol]
        if order.expires_at is not None and order.expires_at < bar.close_at:
            return True
        if not execution.has_position_for(order):
            return False
        if self._trail_may_come_first(order):
            return True
        if is_limit(order):
            return False
        may_precede_entry = self.filled_on_leg.get(order.parent_id or 0, leg) < leg
        if may_precede_entry and not reaches(order, decimal_of(bar.close)):
            return True
        return self._profit_was_in_reach(order.symbol)

    def of_liquidation(self, pool: Pool, leg: int) -> bool:
        is_sure_by_the_close = pool.cushion(self._quotes.closing_marks()) <= 0
        if not is_sure_by_the_close:
            if any(filled_on < leg for filled_on in self.filled_on_leg.values()):
                return True
            if self._execution.rules.joint_liquidation_is_marked and self._needs_several_at_their_worst(pool):
                return True
        return any(self._profit_was_in_reach(symbol) or self._stop_may_beat_mark(symbol) for symbol in pool.holdings)

    def _needs_several_at_their_worst(self, pool: Pool) -> bool:
        """Whether the pool survives each symbol's worst price, if the others are then at their best."""
        bars = self._quotes.bars
        is_long = {symbol: self._execution.ledger.qty(symbol) > 0 for symbol in bars}
        worst = self._quotes.extremes(is_long).marks
        best = self._quotes.extremes({symbol: not long for symbol, long in is_long.items()}).marks
        drops = [pool.share(symbol, best[symbol]) - pool.share(symbol, worst[symbol]) for symbol in pool.holdings]
        return pool.cushion(best) > max(drops)

    def _profit_was_in_reach(self, symbol: str) -> bool:
        is_long = self._execution.ledger.qty(symbol) > 0
        return any(is_limit(order) and waits_for_fall(order) != is_long for order in self._reached(symbol))

    def _stop_may_beat_mark(self, symbol: str) -> bool:
        """The traded price and the mark need not keep step."""
        has_mark = self._quotes.marks is not self._quotes.traded
        return has_mark and any(
            not is_limit(each) and self._execution.has_position_for(each) for each in self._reached(symbol)
        )

    def _trail_may_come_first(self, order: Order) -> bool:
        """Whether a trail, moved by a rise before the fall, would have closed the position at another level."""
        assert order.price is not None
        bar = self._quotes.bars[order.symbol]
        for trail in self._execution.book.trails(order.symbol):
            worst = self.extreme_toward(trail)
            level = level_after(trail, order.price if is_limit(order) else best_price(trail, bar))
            beaten = worst if is_limit(order) else order.price
            if level > beaten if trail.side == "sell" else level < beaten:
                return True
        return False

    def _reached(self, symbol: str) -> list[Order]:
        if (bar := self._quotes.bars.get(symbol)) is None:
            return []
        touched = self._execution.book.reached(symbol, decimal_of(bar.low), decimal_of(bar.high))
        return [order for order in touched if fills_resting(order, self.extreme_toward(order))]


def mark_differences(
    execution: Execution, first_event: int, other_way: tuple[Collection[str], list[Fill]] | None
) -> None:
    """Marks a fill of each symbol that another path would trade otherwise, unless one is marked already."""
    fills: dict[str, dict[int, Fill]] = {}
    unpaid = set()
    for place, event in enumerate(execution.events[first_event:], first_event):
        if isinstance(event, Fill):
            fills.setdefault(event.symbol, {})[place] = event
        elif isinstance(event, OrderCancelled) and event.reason == "funds":
            unpaid.add(event.symbol)
    two_sided, others = other_way or ((), [])
    for symbol, own in fills.items():
        if any(fill.ambiguous for fill in own.values()):
            continue
        differs = symbol in two_sided and _trades(own.values()) != _trades(f for f in others if f.symbol == symbol)
        took_anothers_funds = bool(unpaid - {symbol}) and bool(execution.ledger.qty(symbol))
        if differs or took_anothers_funds:
            execution.mark_ambiguous(min(own))


def _trades(fills: Iterable[Fill]) -> Counter[tuple[str, Decimal, Decimal]]:
    return Counter((fill.side, fill.qty, fill.price) for fill in fills)
