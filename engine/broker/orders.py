"""When a price fills an order, and what an order becomes as events befall it."""

from collections.abc import Iterable
from decimal import Decimal

from msgspec.structs import replace

from backtape.engine.money import to_float_digits
from backtape.events.actions import Side
from backtape.events.base import Event
from backtape.events.run import Fill, OrderCancelled, OrderChanged, OrderPlaced, Split
from backtape.events.ticks import Bar

Order = OrderPlaced  # an open order is the event that placed it, with what has changed since
EXIT_KINDS = ("stop_loss", "take_profit", "trailing_stop")


def opposite(side: Side) -> Side:
    return "sell" if side == "buy" else "buy"


def is_limit(order: Order) -> bool:
    kind = order.kind
    return kind == "limit" or kind == "take_profit" or (kind == "stop_limit" and order.limit is None)


def waits_for_fall(order: Order) -> bool:
    """Buy limits and sell stops lie below the market; sell limits and buy stops lie above it."""
    return (order.side == "buy") == is_limit(order)


def reaches(order: Order, price: Decimal) -> bool:
    """Whether the price is at the order's level or beyond it. A market order has no level to wait for."""
    if order.price is None:
        return True
    return price <= order.price if waits_for_fall(order) else price >= order.price


def fills_resting(order: Order, price: Decimal) -> bool:
    """A stop fires on a touch. A limit needs a trade through it: at the level, others may be ahead in the queue."""
    return reaches(order, price) and not (is_limit(order) and price == order.price)


def within_limit(order: Order, price: Decimal) -> Decimal:
    if order.price is None or not is_limit(order):
        return price
    return min(price, order.price) if order.side == "buy" else max(price, order.price)


def may_have_filled(order: Order, latest: Bar, at: int) -> bool:
    """Whether the order is in a bar that is under way, as a slower symbol's is beside faster ones."""
    return order.at <= latest.close_at < at < 2 * latest.close_at - latest.open_at


def after_fill(order: Order, remaining: Decimal) -> Order:
    """What is left of an order. A stop has fired by now, so the rest waits for no price."""
    return replace(order, qty=remaining, price=order.price if is_limit(order) else None)


def after_change(order: Order, change: OrderChanged) -> Order:
    limit = None if change.reason == "triggered" else order.limit
    return replace(order, qty=change.qty, price=change.price, limit=limit)


def after_split(order: Order, ratio: Decimal) -> Order:
    """The same order in new shares."""
    levels = {name: getattr(order, name) for name in ("price", "take_profit", "stop_loss", "limit")}
    scaled = {name: level and to_float_digits(level / ratio) for name, level in levels.items()}
    target_qty = order.target_qty and to_float_digits(order.target_qty * ratio)
    return replace(order, qty=to_float_digits(order.qty * ratio), target_qty=target_qty, **scaled)


def open_after(events: Iterable[Event]) -> dict[int, Order]:
    """The orders that a log leaves open. A trailing stop has its last logged level: see `trails.py`."""
    orders: dict[int, Order] = {}
    for event in events:
        if isinstance(event, OrderPlaced):
            orders[event.order_id] = event
        elif isinstance(event, OrderChanged):
            orders[event.order_id] = after_change(orders[event.order_id], event)
        elif isinstance(event, Fill) and event.remaining:
            orders[event.order_id] = after_fill(orders[event.order_id], event.remaining)
        elif isinstance(event, Fill | OrderCancelled):
            orders.pop(event.order_id, None)
        elif isinstance(event, Split):
            orders |= {
                key: after_split(each, event.ratio) for key, each in orders.items() if each.symbol == event.symbol
            }
    return orders
