"""One decision as a model sees it. All of it is read from the market view, and shown through the mask."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from backtape.engine.context import Context
from backtape.engine.market.news import base_asset
from backtape.engine.model.masks import Mask, figure
from backtape.events.calls import Json
from backtape.events.config import RunConfig
from backtape.events.errors import InputError
from backtape.events.ticks import Headline

BAR_COLUMNS = ("closed_at", "open", "high", "low", "close", "volume")
_MAX_HEADLINE_LENGTH = 500


@dataclass
class Scene:
    ctx: Context
    config: RunConfig
    mask: Mask
    notes: dict[str, str]  # a copy: they are kept only if the decision is
    refusals: list[Json] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)  # those that came with its proposals

    @property
    def at(self) -> int:
        return self.ctx._view.at

    def symbol(self, shown: str | None) -> str:
        """The real symbol, which need not exist: the gate refuses that on the record."""
        if shown:
            return self.mask.real_symbol(shown)
        if len(self.ctx.symbols) > 1:
            raise InputError("symbol is required")
        return self.ctx.symbols[0]

    def bars(self, symbol: str, count: int, interval: str | None) -> list[list[str | float]]:
        mask = self.mask
        return [
            [
                mask.time(bar.close_at),
                *(mask.price(symbol, price) for price in (bar.open, bar.high, bar.low, bar.close)),
                mask.volume(symbol, bar.volume),
            ]
            for bar in self.ctx.bars(symbol, count, interval)
        ]

    def funding(self, symbol: str, count: int) -> list[Json]:
        rates = self.ctx.funding(symbol, count)
        return [{"settled_at": self.mask.time(each.at), "rate_pct": figure(each.rate * 100, 4)} for each in rates]

    def news(self, count: int, within: str, symbol: str | None = None, query: str = "") -> list[Json]:
        """The newest that hold every word of the query. It is matched against what is shown, or it could unmask."""
        words, found = query.casefold().split(), list[Json]()
        for headline in reversed(self.ctx.news(symbol, within=within)):
            if len(found) == count:
                break
            shown = self.headline(headline)
            text = " ".join([shown["title"], shown.get("summary", ""), *shown.get("symbols", ())]).casefold()
            if all(word in text for word in words):
                found.append(shown)
        return found[::-1]

    def portfolio(self) -> Json:
        ctx, mask = self.ctx, self.mask
        signals = ctx._desk.signals.active
        return {
            "equity_usd": round(ctx.equity, 2),
            "cash_usd": round(ctx.cash, 2),
            "positions": [self._position(symbol) for symbol in mask.symbols if ctx.position(symbol)],
            "open_orders": [
                {"order_id": order.order_id, "symbol": mask.symbol(order.symbol), "side": order.side}
                | {"kind": order.kind, "qty": mask.qty(order.symbol, order.qty)}
                | {
                    name: mask.price(order.symbol, level)
                    for name in ("price", "take_profit", "stop_loss")
                    if (level := getattr(order, name)) is not None
                }
                for order in ctx.orders
            ],
        } | ({"in_a_signal": [mask.symbol(symbol) for symbol in mask.symbols if symbol in signals]} if signals else {})

    def _position(self, symbol: str) -> Json:
        held, close = self.ctx.position(symbol), self.ctx.bar(symbol).close
        return {
            "symbol": self.mask.symbol(symbol),
            "qty": self.mask.qty(symbol, held.qty),
            "entry_price": self.mask.price(symbol, held.entry_price),
            "notional_usd": round(abs(held.qty) * close, 2),
            "unrealized_pnl_usd": round(held.qty * (close - held.entry_price), 2) + 0.0,
        }

    def headline(self, headline: Headline, about: Sequence[str] | None = None) -> Json:
        """`about` are the run's symbols that it concerns: by default, those that it is tagged with."""
        mask, tags = self.mask, [tag.upper() for tag in headline.symbols]
        is_blind = self.config.model is not None and self.config.model.blind
        if about is None:
            about = [each for each in mask.symbols if tags and (each.upper() in tags or base_asset(each) in tags)]
        shown = {
            "published_at": mask.time(headline.published_at),
            "source": "" if is_blind else headline.source,
            "symbols": [mask.symbol(symbol) for symbol in about],
            "summary": mask.headline(headline.summary)[:_MAX_HEADLINE_LENGTH],
        }
        title = mask.headline(headline.title)[:_MAX_HEADLINE_LENGTH]
        return {name: value for name, value in shown.items() if value} | {"title": title}
