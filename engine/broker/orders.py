"""When a price fills an order."""

from decimal import Decimal

from msgspec.structs import replace

from backtape.engine.money import to_float_digits
from backtape.events.run import OrderPlaced

Order = OrderPlaced  # an open order is the event that placed it


def is_limit(order: Order) -> bool:
    return order.kind in ("limit", "take_profit")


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


def after_split(order: Order, ratio: Decimal) -> Order:
    """The same order in new shares."""
    levels = {name: getattr(order, name) for name in ("price", "take_profit", "stop_loss")}
    scaled = {name: level and to_float_digits(level / ratio) for name, level in levels.items()}
    return replace(order, qty=to_float_digits(order.qty * ratio), **scaled)
