"""Trailing stops. Their moves are derived from the bars, and are no events."""

from collections.abc import Iterable
from decimal import Decimal

from backtape.engine.broker.orders import Order
from backtape.engine.money import ONE, PERCENT, decimal_of, to_float_digits
from backtape.events.actions import Side
from backtape.events.ticks import Bar


def behind(price: Decimal, side: Side, percent: Decimal) -> Decimal:
    """The level of a stop on `side` that lies so far from the price."""
    return to_float_digits(price * (ONE - percent * PERCENT if side == "sell" else ONE + percent * PERCENT))


def best_price(trail: Order, bar: Bar) -> Decimal:
    return decimal_of(bar.high if trail.side == "sell" else bar.low)


def level_after(trail: Order, price: Decimal) -> Decimal:
    """A trail only ever tightens."""
    assert trail.price is not None and trail.trail_pct is not None
    return (max if trail.side == "sell" else min)(trail.price, behind(price, trail.side, trail.trail_pct))


def level_over(trail: Order, bars: Iterable[Bar]) -> Decimal | None:
    """Where a trail that did not fire stands after these bars."""
    prices = [best_price(trail, bar) for bar in bars]
    return level_after(trail, (max if trail.side == "sell" else min)(prices)) if prices else trail.price


def price_that_moves(trail: Order) -> float:
    """Just short of the price beyond which the level follows."""
    assert trail.price is not None and trail.trail_pct is not None
    level, share = float(trail.price), float(trail.trail_pct) / 100
    return level / (1 - share) * (1 - 1e-12) if trail.side == "sell" else level / (1 + share) * (1 + 1e-12)
