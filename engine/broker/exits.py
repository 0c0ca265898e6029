"""The exits that an entry brings to life when it fills."""

from decimal import Decimal

from backtape.engine.broker.orders import Order, opposite
from backtape.engine.broker.trails import behind
from backtape.events.run import OrderKind


def exits_for(entry: Order, price: Decimal, qty: Decimal, at: int) -> list[Order]:
    """Those given in percent are measured from the fill's price."""
    if not (entry.stop_loss or entry.take_profit or entry.stop_loss_pct or entry.take_profit_pct or entry.trail_pct):
        return []
    side = opposite(entry.side)
    levels: tuple[tuple[OrderKind, Decimal | None], ...] = (
        ("stop_loss", entry.stop_loss or (entry.stop_loss_pct and behind(price, side, entry.stop_loss_pct))),
        ("trailing_stop", entry.trail_pct and behind(price, side, entry.trail_pct)),
        ("take_profit", entry.take_profit or (entry.take_profit_pct and behind(price, side, -entry.take_profit_pct))),
    )
    return [
        Order(
            at=at,
            order_id=0,
            symbol=entry.symbol,
            side=side,
            kind=kind,
            qty=qty,
            price=level,
            reduce_only=True,
            parent_id=entry.order_id,
            trail_pct=entry.trail_pct if kind == "trailing_stop" else None,
            tag=entry.tag,
        )
        for kind, level in levels
        if level is not None
    ]
