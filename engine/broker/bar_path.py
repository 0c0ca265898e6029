"""Walks prices through a tick's bars, filling what they meet.

A bar does not say whether its high or its low came first, so the walk assumes the worse: from the open against the
position, then to the other extreme, and then, for whatever was entered on the way, against the position once more.
What was entered on the way takes its profit only if every path would let it.
"""

from collections.abc import Collection, Iterable
from copy import copy
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from backtape.engine.broker.ambiguity import Ambiguity, mark_differences
from backtape.engine.broker.execution import Execution
from backtape.engine.broker.margin import Pool, pools_of
from backtape.engine.broker.orders import Order, fills_resting, is_limit, reaches, waits_for_fall
from backtape.engine.broker.quotes import Point, Quotes
from backtape.engine.broker.trails import best_price, level_after
from backtape.engine.money import ZERO, decimal_of
from backtape.events.run import Fill


class Withheld(NamedTuple):
    """A limit that came to life inside the bar, whose best price may have come before that."""

    order_id: int
    entry_fill: int | None  # its place among the tick's events; None for a stop-limit, which is its own entry
    is_on_the_way: bool  # the price that met the entry was moving toward it


class BarPath:
    def __init__(self, execution: Execution, quotes: Quotes, live: Iterable[int], begun: Iterable[int]) -> None:
        """`live` has the orders that the bars may reach, and `begun` those whose life began at the open."""
        self._execution = execution
        self._book = execution.book
        self._quotes = quotes
        self._begun = set(begun)
        self._live = {order_id for order_id in (*live, *self._begun) if self._can_still_act(order_id)}
        self._trails = {order_id for order_id in self._live if self._book.orders[order_id].kind == "trailing_stop"}
        self._entered_by_limit: dict[int, int] = {}  # by a trail's id, the place of its entry's fill
        self._withheld: list[Withheld] = []
        self._ambiguity = Ambiguity(execution, quotes)

    def meet_range(self) -> None:
        execution, falls = self._execution, self._against_positions()
        if not self._live and not self._is_breached(self._quotes.extremes(falls)):
            return
        other_way = self._other_way(falls) if execution.rules.any_doubtful_trade_is_marked else None
        first_event = len(execution.events)
        self._go(falls)
        if execution.rules.any_doubtful_trade_is_marked:
            mark_differences(execution, first_event, other_way)

    def _can_still_act(self, order_id: int) -> bool:
        order = self._book.orders.get(order_id)
        if order is None or order.price is None or order_id in self._book.arriving:
            return False
        # A limit that the open's volume held up may lie far outside the bar. A stop can fire without any volume.
        return not is_limit(order) or self._execution.volume_left(order.symbol) != 0

    def _go(self, falls: dict[str, bool]) -> None:
        self._walk(1, falls)
        self._walk(2, {symbol: not fell for symbol, fell in falls.items()})
        leg = 3
        if self._ambiguity.filled_on_leg:
            self._walk(leg, self._against_positions())
        while self._withheld:
            if self._settle(self._withheld.pop(0), leg):
                leg += 1
                self._walk(leg, self._against_positions())
        for order_id in sorted(self._trails):
            self._trail(order_id, leg)

    def _other_way(self, falls: dict[str, bool]) -> tuple[Collection[str], list[Fill]] | None:
        """The symbols that have orders on both sides of the open, and the fills if those moved the other way first."""
        sides: dict[str, set[bool]] = {}
        for order in self._live_orders():
            if fills_resting(order, self._ambiguity.extreme_toward(order)):
                sides.setdefault(order.symbol, set()).add(waits_for_fall(order))
        if not (two_sided := {symbol for symbol, each in sides.items() if len(each) == 2}):
            return None
        roll_back, trial = self._book.savepoint(), self._execution.trial()
        path = BarPath(trial, copy(self._quotes), self._live, self._begun)
        path._go({symbol: fell != (symbol in two_sided) for symbol, fell in falls.items()})
        roll_back()
        self._execution.ran_short |= trial.ran_short
        return two_sided, [event for event in trial.events if isinstance(event, Fill)]

    def _against_positions(self) -> dict[str, bool]:
        """Whether each symbol falls. With no position, it goes to the extreme that is nearer to the open."""
        ledger = self._execution.ledger
        return {
            symbol: held > 0 if (held := ledger.qty(symbol)) else bar.open - bar.low <= bar.high - bar.open
            for symbol, bar in self._quotes.bars.items()
        }

    def _walk(self, leg: int, falls: dict[str, bool]) -> None:
        """Moves all prices together to their extremes. Each round spends an order or a position, so the loop ends."""
        quotes, end = self._quotes, self._quotes.extremes(falls)
        while True:
            met = [
                (_fraction(order.price, quotes.traded[order.symbol], end.traded[order.symbol]), order.order_id)
                for order in self._live_orders()
                if order.price is not None and fills_resting(order, end.traded[order.symbol])
            ]
            nearest, breach = min(met, default=None), self._first_breach(end)
            if breach is not None and (nearest is None or breach[0] < nearest[0]):
                quotes.move(end, breach[0])
                ambiguous = self._ambiguity.of_liquidation(breach[1], leg)
                self._execution.liquidate(breach[1].holdings, quotes.marks, self._execution.at, ambiguous)
            elif nearest is not None:
                quotes.move(end, nearest[0])
                self._meet(self._book.orders[nearest[1]], leg)
            else:
                quotes.move(end)
                return

    def _meet(self, order: Order, leg: int) -> None:
        """The price is at the order's level."""
        assert order.price is not None
        self._live.discard(order.order_id)
        self._quotes.traded[order.symbol] = level = order.price
        was_falling, is_maker = waits_for_fall(order), is_limit(order)
        if order.limit is not None:
            order = self._execution.change(order, "triggered", order.qty, order.limit)
            if not reaches(order, level):
                self._withheld.append(Withheld(order.order_id, None, False))
                return
        self._fill(order, level, leg, is_maker, was_falling, self._ambiguity.of_fill(order, leg))

    def _fill(self, order: Order, price: Decimal, leg: int, is_maker: bool, was_falling: bool, ambiguous: bool) -> None:
        execution = self._execution
        place = len(execution.events)
        exits = execution.fill(order, price, self._quotes.traded, execution.at, is_maker, ambiguous)
        self._ambiguity.filled_on_leg[order.order_id] = leg
        for exit_order in exits:
            self._book.arrive(exit_order)
            self._begun.add(exit_order.order_id)
            if exit_order.kind == "take_profit":
                is_on_the_way = waits_for_fall(exit_order) == was_falling
                self._withheld.append(Withheld(exit_order.order_id, place, is_on_the_way))
                continue
            self._live.add(exit_order.order_id)
            if exit_order.kind == "trailing_stop":
                self._trails.add(exit_order.order_id)
                if waits_for_fall(exit_order) == was_falling:
                    self._entered_by_limit[exit_order.order_id] = place
        for exit_order in exits:
            # Slippage, or a stop-limit's trigger, can put an exit's level behind the price as it comes to life.
            if exit_order.order_id in self._book.orders and reaches(exit_order, price):
                self._live.discard(exit_order.order_id)
                self._fill(exit_order, price, leg, False, was_falling, False)

    def _settle(self, withheld: Withheld, leg: int) -> bool:
        """Fills it if every path reaches it, and marks the trade if only some do. Returns whether it filled."""
        execution, order = self._execution, self._book.orders.get(withheld.order_id)
        if order is None or order.price is None or not fills_resting(order, self._ambiguity.extreme_toward(order)):
            return False
        is_sure = withheld.is_on_the_way or fills_resting(order, decimal_of(self._quotes.bars[order.symbol].close))
        if is_sure and execution.rules.target_fills_in_entry_bar:
            self._meet(order, leg)
            return True
        if withheld.entry_fill is None:
            self._book.doubts |= {order.order_id}
        elif execution.rules.any_doubtful_trade_is_marked:
            execution.mark_ambiguous(withheld.entry_fill)
        return False

    def _trail(self, order_id: int, leg: int) -> None:
        """The old level has held. The bar's best price moves it, and the new one fires if the close has passed it."""
        execution, trail = self._execution, self._book.orders.get(order_id)
        if trail is None or trail.price is None:
            return
        bar = self._quotes.bars[trail.symbol]
        close, level = decimal_of(bar.close), level_after(trail, best_price(trail, bar))
        if order_id in self._entered_by_limit and level != (sure := level_after(trail, close)):
            execution.mark_ambiguous(self._entered_by_limit[order_id])
            level = sure
        if level == trail.price:
            return
        if order_id in self._begun:
            # Logged, because the bars alone do not tell how much of this one came after the trail began.
            trail = execution.change(trail, "trailed", trail.qty, level)
        else:
            trail = self._book.put(replace(trail, price=level))
        if reaches(trail, close):
            self._fill(trail, level, leg, False, waits_for_fall(trail), False)
        elif reaches(trail, self._ambiguity.extreme_toward(trail)):
            self._book.doubts |= {trail.symbol}

    def _live_orders(self) -> list[Order]:
        orders = self._book.orders
        return [orders[order_id] for order_id in self._live if order_id in orders]

    def _pools(self) -> list[Pool]:
        pools = pools_of(self._execution.ledger, self._execution.terms)
        return [pool for pool in pools if not self._execution.ledger.is_isolated or self._quotes.moving(pool)]

    def _is_breached(self, point: Point) -> bool:
        return any(pool.cushion(point.marks) <= 0 for pool in self._pools())

    def _first_breach(self, end: Point) -> tuple[Decimal, Pool] | None:
        fractions = ((pool.breach_fraction(self._quotes.marks, end.marks), pool) for pool in self._pools())
        breaches = [(fraction, pool) for fraction, pool in fractions if fraction is not None]
        return min(breaches, key=lambda breach: breach[0], default=None)


def _fraction(level: Decimal, start: Decimal, end: Decimal) -> Decimal:
    return max((level - start) / (end - start), ZERO) if end != start else ZERO
