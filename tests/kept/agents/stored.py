"""An agent in two files, which names Backtape's modules by their paths in the first release."""

import msgspec
from sizing import stake

from backtape.engine.context import Context
from backtape.engine.desk import Verdict
from backtape.engine.indicators import SMA
from backtape.engine.model.replies import CallFailedError
from backtape.engine.news import base_asset
from backtape.engine.portfolio import OpenOrder, Position
from backtape.engine.shapes import RefusalError
from backtape.engine.view import MarketView
from backtape.events.ticks import Bar


class Witness:
    async def decide(self, ctx: Context):
        verdict = ctx.buy(notional=stake(ctx.equity), limit=ctx.bar().close - 1, take_profit=500, stop_loss=5)
        held, order = ctx.position(), ctx.orders[-1] if ctx.orders else None
        for thing in (held, verdict, ctx.buy(qty=0), order, ctx.bar(), ctx.positions, ctx.orders):
            ctx.note(f"{thing!r} {msgspec.json.encode(thing).decode()}")
            ctx.note(await ctx.record("echo", lambda value: value, thing))
        ctx.note(held == Position(held.symbol, held.qty, held.entry_price))
        ctx.note(verdict == Verdict(True, verdict.order_id))
        if order:
            terms = (order.symbol, order.side, order.kind, order.qty, order.price, order.take_profit, order.stop_loss)
            ctx.note(order == OpenOrder(order.order_id, *terms, order.placed_at))
        ctx.note([base_asset("BTCUSDT"), *(kind.__name__ for kind in (SMA, Bar, CallFailedError, RefusalError))])
        ctx.note(MarketView.__name__)
        ctx.remembered = getattr(ctx, "remembered", 0) + 1
        ctx.note(ctx.remembered)
