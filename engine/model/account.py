"""The account as a skill's model sees it from format 2 on: what it holds, and what has happened to it."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

from backtape.engine.model.masks import Mask, figure
from backtape.engine.model.scene import Scene
from backtape.engine.portfolio import OpenOrder, Position
from backtape.engine.trades import Trade
from backtape.events.base import Event
from backtape.events.calls import Json
from backtape.events.run import Dividend, Fill, Funding, Interest, OrderCancelled, Split

_PAYMENTS = {Funding: "funding", Dividend: "dividends", Interest: "interest"}


def portfolio(scene: Scene) -> Json:
    ctx, mask = scene.ctx, scene.mask
    signals = ctx._desk.signals.active
    return {
        "equity_usd": _usd(ctx.equity),
        "cash_usd": _usd(ctx.cash),
        "buying_power_usd": int(min(ctx.buying_power, 1e15) * 100) / 100,  # down, so that all of it can be used
        "positions": [_position(scene, held) for symbol in mask.symbols if (held := ctx.position(symbol))],
        "open_orders": [_order(mask, order) for order in ctx.orders],
    } | _given(in_a_signal=[mask.symbol(symbol) for symbol in mask.symbols if symbol in signals] or None)


def happenings(mask: Mask, events: Sequence[Event]) -> Iterator[Json]:
    """Oldest first, and last the sum of each kind of payment."""
    paid: dict[str, Decimal] = {}
    for event in events:
        if isinstance(event, Fill):
            yield fill(mask, event)
        elif isinstance(event, OrderCancelled):
            order = {"order_id": event.order_id, "symbol": mask.symbol(event.symbol), "reason": event.reason}
            yield {"event": "cancelled", "at": mask.time(event.at)} | order
        elif isinstance(event, Split):
            ratio = figure(float(event.ratio))
            yield {"event": "split", "at": mask.time(event.at), "symbol": mask.symbol(event.symbol), "ratio": ratio}
        elif isinstance(event, Funding | Dividend | Interest):
            kind = _PAYMENTS[type(event)]
            paid[kind] = paid.get(kind, Decimal(0)) + event.amount
    yield from ({"event": kind, "cash_change_usd": _usd(float(amount))} for kind, amount in paid.items())


def fill(mask: Mask, event: Fill) -> Json:
    symbol = event.symbol
    return _given(
        event="fill",
        at=mask.time(event.filled_at),
        order_id=event.order_id or None,
        symbol=mask.symbol(symbol),
        side=event.side,
        kind=event.kind,
        qty=mask.qty(symbol, float(event.qty)),
        price=mask.price(symbol, float(event.price)),
        fee_usd=_usd(float(event.fee)),
        remaining=mask.qty(symbol, float(event.remaining)) if event.remaining else None,
        tag=event.tag,
    )


def trade(mask: Mask, closed: Trade) -> Json:
    symbol = closed.symbol
    return _given(
        symbol=mask.symbol(symbol),
        side=closed.side,
        opened_at=mask.time(closed.opened_at),
        closed_at=_time(mask, closed.closed_at),
        qty=mask.qty(symbol, closed.qty),
        entry_price=mask.price(symbol, closed.entry_price),
        exit_price=_price(mask, symbol, closed.exit_price),
        exit_kind=closed.exit_kind,
        pnl_usd=_usd(closed.pnl_usd),
        return_pct=figure(closed.return_pct, 4),
        tag=closed.tag,
    )


def _position(scene: Scene, held: Position) -> Json:
    mask, symbol = scene.mask, held.symbol
    return _given(
        symbol=mask.symbol(symbol),
        qty=mask.qty(symbol, held.qty),
        entry_price=mask.price(symbol, held.entry_price),
        opened_at=_time(mask, held.opened_at),
        notional_usd=_usd(abs(held.qty) * scene.ctx.bar(symbol).close),
        weight=figure(held.weight, 4),
        unrealized_pnl_usd=_usd(held.unrealized_pnl),
        liquidation_price=_price(mask, symbol, held.liquidation_price),
    )


def _order(mask: Mask, order: OpenOrder) -> Json:
    symbol = order.symbol
    return _given(
        order_id=order.order_id,
        symbol=mask.symbol(symbol),
        side=order.side,
        kind=order.kind,
        qty=mask.qty(symbol, order.qty),
        **{name: _price(mask, symbol, getattr(order, name)) for name in ("price", "limit", "take_profit", "stop_loss")},
        trail_pct=order.trail_pct,
        target_weight=order.target_weight,
        target_qty=None if order.target_qty is None else mask.qty(symbol, order.target_qty),
        reduce_only=order.reduce_only or None,
        expires_at=_time(mask, order.expires_at),
        tag=order.tag,
    )


def _price(mask: Mask, symbol: str, price: float | None) -> float | None:
    return None if price is None else mask.price(symbol, price)


def _time(mask: Mask, at: int | None) -> str | None:
    return None if at is None else mask.time(at)


def _usd(amount: float) -> float:
    return round(amount, 2) + 0.0


def _given(**fields: object) -> Json:
    return {name: value for name, value in fields.items() if value is not None}
