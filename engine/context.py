"""All that an agent can see and do."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from random import Random
from typing import Any, Literal
from weakref import ref

from backtape.engine.account import AccountCalls
from backtape.engine.arguments import Number, as_decimal, as_text
from backtape.engine.desk import Desk, Verdict
from backtape.engine.failures import encodable
from backtape.engine.indicators import ATR, EMA, MACD, RSI, SMA, VWAP, Bands, Bollinger, MacdValue
from backtape.engine.market.news import News
from backtape.engine.market_calls import MarketCalls
from backtape.engine.model.calling import ask_model, call_function
from backtape.engine.model.gateway import GatewayContext
from backtape.engine.model.replies import Reply
from backtape.engine.portfolio import OpenOrder, OpenOrders, Portfolio, Position
from backtape.engine.recording import Recorder
from backtape.engine.research import ResearchCalls
from backtape.events.actions import (
    ORDER_NUMBERS,
    PERCENT_EXITS,
    CancelOrders,
    ClosePosition,
    OpenSignal,
    PlaceOrder,
    Side,
)
from backtape.events.ticks import Bar, FundingRate
from backtape.events.times import duration_text, to_datetime

_LATER_OPTIONS = (*PERCENT_EXITS, "reduce_only", "expires", "tag")
_NONE_GIVEN = (None, None, None, False, None, None)


def recorder_of(ctx: "Context") -> Recorder:
    """Held weakly, because the recorder leads to the log and to the run's data, and so to the future."""
    recorder = ctx._weak_recorder()
    if recorder is None:
        raise RuntimeError("This context belongs to a run that has ended. Use the one that is handed to decide.")
    return recorder


class Context(AccountCalls, MarketCalls, GatewayContext, ResearchCalls):
    """Handed to `decide` at each tick. The symbol may be left out when the run has only one."""

    def __init__(self, desk: Desk, portfolio: Portfolio, recorder: Recorder, seed: int) -> None:
        self.random = Random(seed)
        """Seeded by `agent.seed`. The only randomness that replays."""
        self.symbols = desk.view.market.symbols
        self._desk = desk
        self._view = desk.view
        self._portfolio = portfolio
        self._weak_recorder = ref(recorder)
        self._readings = desk.view.readings
        self._only = self.symbols[0] if len(self.symbols) == 1 else ""
        self._positions = portfolio.positions
        self._bars = {symbol: series.recent for symbol, series in desk.view.series.items()}

    @property
    def now(self) -> datetime:
        """When the latest bar closed, in UTC."""
        return to_datetime(self._view.at)

    def bar(self, symbol: str | None = None) -> Bar | Any:
        """The symbol's latest closed bar, which in a gap is an old one. None before its first."""
        try:
            return self._bars[symbol or self._only][-1]
        except LookupError:
            self._view.named(symbol)
            return None

    def bars(self, symbol: str | int | None = None, n: int = 100, interval: str | None = None) -> list[Bar]:
        """The latest `n` closed bars, oldest first, or as many as there are. `interval`, such as "1h", merges them."""
        if not (symbol is None or isinstance(symbol, str)):
            if isinstance(n, str):
                raise TypeError(f"name the interval: ctx.bars({symbol}, interval={n!r})")
            return self.bars(None, symbol, interval)
        if n < 0:
            raise ValueError(f"n must be zero or more, not {n}")
        return self._view.bars(self._view.named(symbol), interval).last(n)

    @property
    def news(self) -> News:
        return News(self._view.headlines, self._view.at, self._view.market.rules.news_keeps_share_classes_apart)

    def funding(self, symbol: str | None = None, n: int = 1) -> list[FundingRate]:
        """The latest `n` rates that have settled, oldest first."""
        return self._view.funding[self._view.named(symbol)][-n:] if n > 0 else []

    def position(self, symbol: str | None = None) -> Position:
        try:
            position = self._positions[symbol or self._only]
        except KeyError:
            position = self._positions[self._view.named(symbol)]
        return self._portfolio.valued(position) if position.qty else position

    @property
    def positions(self) -> list[Position]:
        """Those that are not flat."""
        return [self.position(symbol) for symbol, _, _ in self._portfolio.exposures]

    @property
    def equity(self) -> float:
        return self._portfolio.equity()

    @property
    def cash(self) -> float:
        return self._portfolio.cash

    @property
    def orders(self) -> OpenOrders:
        return OpenOrders(
            OpenOrder.of(order, self._positions[order.symbol].qty) for order in self._desk.broker.orders.values()
        )

    def sma(self, period: int, symbol: str | None = None, interval: str | None = None) -> float | None:
        """Like every indicator here: fed each closed bar, warm-up included, and None until it has enough."""
        value: float | None = self._readings[SMA, symbol, interval, period]()
        return value

    def ema(self, period: int, symbol: str | None = None, interval: str | None = None) -> float | None:
        value: float | None = self._readings[EMA, symbol, interval, period]()
        return value

    def rsi(self, period: int = 14, symbol: str | None = None, interval: str | None = None) -> float | None:
        value: float | None = self._readings[RSI, symbol, interval, period]()
        return value

    def atr(self, period: int = 14, symbol: str | None = None, interval: str | None = None) -> float | None:
        value: float | None = self._readings[ATR, symbol, interval, period]()
        return value

    def vwap(self, period: int, symbol: str | None = None, interval: str | None = None) -> float | None:
        value: float | None = self._readings[VWAP, symbol, interval, period]()
        return value

    def bollinger(
        self, period: int = 20, deviations: float = 2.0, symbol: str | None = None, interval: str | None = None
    ) -> Bands | None:
        value: Bands | None = self._readings[Bollinger, symbol, interval, period, deviations]()
        return value

    def macd(
        self, fast: int = 12, slow: int = 26, signal: int = 9, symbol: str | None = None, interval: str | None = None
    ) -> MacdValue | None:
        value: MacdValue | None = self._readings[MACD, symbol, interval, fast, slow, signal]()
        return value

    def note(self, text: object, **fields: Any) -> None:
        """Says why, for whoever audits this decision. `fields` are logged beside the text, as JSON."""
        self._desk.note(encodable(str(text)), self._note_fields(fields) if fields else None)

    async def model(self, messages: str | Sequence[Any], tools: Sequence[Any] = (), **options: Any) -> Reply:
        """Asks the spec's model, with a prompt or with chat messages. A replay gets the recorded reply.

        `options` go into the request. `response_format` may be a pydantic class, and `model` a key of `model.named`.
        Raises `CallFailedError` once retries are spent.
        """
        return await ask_model(recorder_of(self), messages, tools, options)

    async def record(self, name: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Calls any function, async or not, and returns its result as JSON data. A replay gets that without the call.

        If the function raises, this raises `CallFailedError`.
        """
        return await call_function(recorder_of(self), self._view.at, name, function, args, kwargs)

    def buy(
        self,
        symbol: str | None = None,
        qty: Number | None = None,
        *,
        notional: Number | None = None,
        limit: Number | None = None,
        stop: Number | None = None,
        take_profit: Number | None = None,
        stop_loss: Number | None = None,
        leverage: Number | None = None,
        take_profit_pct: Number | None = None,
        stop_loss_pct: Number | None = None,
        trail_pct: Number | None = None,
        reduce_only: bool = False,
        expires: str | timedelta | None = None,
        tag: str | None = None,
    ) -> Verdict:
        """Buys at the next open, at `limit` or `stop`, or with both as a stop-limit. Give `qty` or `notional`."""
        later = take_profit_pct, stop_loss_pct, trail_pct, reduce_only, expires, tag
        return self._order("buy", symbol, (qty, notional, limit, stop, take_profit, stop_loss, leverage), later)

    def sell(
        self,
        symbol: str | None = None,
        qty: Number | None = None,
        *,
        notional: Number | None = None,
        limit: Number | None = None,
        stop: Number | None = None,
        take_profit: Number | None = None,
        stop_loss: Number | None = None,
        leverage: Number | None = None,
        take_profit_pct: Number | None = None,
        stop_loss_pct: Number | None = None,
        trail_pct: Number | None = None,
        reduce_only: bool = False,
        expires: str | timedelta | None = None,
        tag: str | None = None,
    ) -> Verdict:
        """As `buy`. On a perpetual, selling more than is held goes short."""
        later = take_profit_pct, stop_loss_pct, trail_pct, reduce_only, expires, tag
        return self._order("sell", symbol, (qty, notional, limit, stop, take_profit, stop_loss, leverage), later)

    def close(self, symbol: str | None = None) -> Verdict:
        """Closes the position at the next open. It can never open another."""
        return self._desk.propose(ClosePosition(symbol=self._proposed(symbol)))

    def cancel(self, what: int | str | OpenOrder | Verdict | None = None) -> Verdict:
        """Cancels an order, given as itself, its id or the verdict that placed it; or a symbol's orders; or all."""
        if isinstance(what, OpenOrder | Verdict):
            what = what.order_id or 0
        if what is None or isinstance(what, str):
            return self._desk.propose(CancelOrders(symbol=what and self._proposed(what)))
        return self._desk.propose(CancelOrders(order_id=int(what)))

    def signal(
        self,
        symbol: str | None = None,
        side: Literal["long", "short"] | None = None,
        qty: Number | None = None,
        *,
        take_profit: Number,
        stop_loss: Number,
        minutes: Number,
        entry: Number | None = None,
        notional: Number | None = None,
        leverage: Number | None = None,
    ) -> Verdict:
        """Hands a whole trade to the engine: it enters, watches both levels, and exits within `minutes`."""
        return self._desk.propose(
            OpenSignal(
                symbol=self._proposed(symbol),
                side=encodable(str(side)),
                qty=as_decimal("qty", qty),
                notional=as_decimal("notional", notional),
                take_profit=as_decimal("take_profit", take_profit),
                stop_loss=as_decimal("stop_loss", stop_loss),
                minutes=as_decimal("minutes", minutes),
                entry=as_decimal("entry", entry),
                leverage=as_decimal("leverage", leverage),
            )
        )

    def _order(self, side: Side, symbol: str | None, numbers: Sequence[Number | None], later: Sequence[Any]) -> Verdict:
        given: dict[str, Any] = {
            name: as_decimal(name, number)
            for name, number in zip(ORDER_NUMBERS, numbers, strict=True)
            if number is not None
        }
        if later != _NONE_GIVEN:
            *percents, reduce_only, expires, tag = later
            given |= {name: as_decimal(name, number) for name, number in zip(PERCENT_EXITS, percents, strict=True)}
            if isinstance(expires, timedelta):
                expires = duration_text(expires // timedelta(milliseconds=1))
            given |= {"reduce_only": bool(reduce_only), "expires": as_text(expires), "tag": as_text(tag)}
            named = (name for name, value in zip(_LATER_OPTIONS, later, strict=True) if value not in (None, False))
            self._require_new_orders(f"The option {next(named, 'reduce_only')}")
        return self._desk.propose(PlaceOrder(symbol=self._proposed(symbol), side=side, **given))
