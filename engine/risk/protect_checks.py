"""What the gate asks of `ctx.protect`: from the action to the position's exits."""

from decimal import Decimal

from backtape.engine.broker.ledger import signed
from backtape.engine.broker.orders import Order
from backtape.engine.broker.trails import behind
from backtape.engine.market.view import MarketView
from backtape.engine.money import tidy
from backtape.engine.risk.order_checks import RefusalError, check_number, check_percent, check_tag, last_close
from backtape.events.actions import Protect, Side
from backtape.events.run import OrderKind


def exits_of(action: Protect, index: int, view: MarketView, held: Decimal) -> list[Order]:
    """`held` is the position once the orders that wait for the next open have filled."""
    check_number("stop_loss", action.stop_loss)
    check_number("take_profit", action.take_profit)
    check_percent("trail_pct", action.trail_pct)
    check_tag(action.tag)
    close = last_close(view, action.symbol)
    if not (action.stop_loss or action.take_profit or action.trail_pct):
        return []
    if not held:
        raise RefusalError(
            "shape",
            f"there is no {action.symbol} position to protect; enter first, or give a resting entry its own exits",
        )
    side: Side = "sell" if held > 0 else "buy"
    gain, loss = ("above", "below") if held > 0 else ("below", "above")
    # As on an exchange, a take-profit that the price has passed fills at once, but such a stop is a mistake.
    if action.stop_loss and signed(side, action.stop_loss - close) <= 0:
        raise RefusalError("shape", f"stop_loss {action.stop_loss:f} must be {loss} the last close, {close:f}")
    if action.stop_loss and action.take_profit and signed(side, action.stop_loss - action.take_profit) <= 0:
        raise RefusalError("shape", f"take_profit {action.take_profit:f} must be {gain} the stop_loss")
    levels: tuple[tuple[OrderKind, Decimal | None], ...] = (
        ("stop_loss", action.stop_loss),
        ("trailing_stop", action.trail_pct and behind(close, side, action.trail_pct)),
        ("take_profit", action.take_profit),
    )
    return [
        Order(
            at=view.at,
            order_id=0,
            symbol=action.symbol,
            side=side,
            kind=kind,
            qty=tidy(abs(held)),
            price=level,
            reduce_only=True,
            action=index,
            trail_pct=action.trail_pct if kind == "trailing_stop" else None,
            whole_position=True,
            tag=action.tag,
        )
        for kind, level in levels
        if level is not None
    ]


def is_same_exit(one: Order, other: Order) -> bool:
    """A trail is the same wherever it has got to, so that repeating a `protect` never loosens it."""
    level = one.trail_pct == other.trail_pct if one.kind == "trailing_stop" else one.price == other.price
    return level and (one.kind, one.side) == (other.kind, other.side) and one.price is not None
