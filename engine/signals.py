"""The life of a signal: scheduled, opened, then closed or cancelled. It trades through ordinary orders."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from math import ceil, fsum

from msgspec import Struct
from msgspec.structs import replace

from backtape.engine.broker.ledger import odd_lot_sale
from backtape.engine.broker.orders import Order
from backtape.engine.broker.paper import PaperBroker
from backtape.engine.market.view import MarketView
from backtape.engine.money import decimal_of, tidy
from backtape.events.base import Event
from backtape.events.config import SignalConfig
from backtape.events.run import (
    CloseReason,
    Fill,
    OrderCancelled,
    SignalCancelled,
    SignalClosed,
    SignalOpened,
    SignalScheduled,
    Split,
)
from backtape.events.ticks import Bar, Tick
from backtape.events.times import MINUTE_MS

_REASON_BY_FILL_KIND: dict[str, CloseReason] = {
    "stop_loss": "stop_loss",
    "take_profit": "take_profit",
    "liquidation": "liquidated",
    "data_end": "paid_out",
}


class Signal(Struct, frozen=True, kw_only=True, gc=False):
    signal_id: int
    symbol: str
    is_long: bool
    take_profit: float
    stop_loss: float
    lifetime_ms: int
    vwap_bars: int | None  # None when the broker's bracket decides
    deadline: int | None  # when the wait or the lifetime runs out; None while it enters or exits at the next open
    is_open: bool = False
    closing: CloseReason | None = None


def vwap(bars: Sequence[Bar]) -> float:
    volume = fsum([bar.volume for bar in bars])
    if not volume:
        return fsum([bar.close for bar in bars]) / len(bars)
    return fsum([(bar.high + bar.low + bar.close) / 3 * bar.volume for bar in bars]) / volume


def close_position(broker: PaperBroker, symbol: str, at: int, action: int | None = None) -> Order:
    held = broker.ledger.qty(symbol)
    return broker.place(
        Order(
            at=at,
            order_id=0,
            symbol=symbol,
            side="sell" if held > 0 else "buy",
            kind="market",
            qty=tidy(held.copy_abs()),
            reduce_only=True,
            action=action,
        )
    )


class SignalBook:
    def __init__(self, spec: SignalConfig, broker: PaperBroker, view: MarketView) -> None:
        self.spec = spec
        self.active: dict[str, Signal] = {}
        self.may_be_waiting = False  # false only if no entry is waiting, which spares a tick the search for one
        self._broker = broker
        self._view = view

    def savepoint(self) -> Callable[[], None]:
        saved = dict(self.active)

        def roll_back() -> None:
            self.active.clear()
            self.active.update(saved)

        return roll_back

    def schedule(self, entry: Order, minutes: Decimal) -> list[Event]:
        """Places an entry that passed the gate with both of its exits."""
        take_profit, stop_loss = entry.take_profit, entry.stop_loss
        assert take_profit is not None and stop_loss is not None
        by_vwap, waits = self.spec.trigger == "vwap", entry.price is not None
        if by_vwap:
            # A waiting entry keeps its stop for the entry bar: a bar that crosses both is a fill and a loss.
            entry = replace(entry, take_profit=None, stop_loss=stop_loss if waits else None)
        entry = self._broker.place(entry)
        self.may_be_waiting |= waits
        self.active[entry.symbol] = Signal(
            signal_id=entry.order_id,
            symbol=entry.symbol,
            is_long=entry.side == "buy",
            take_profit=float(take_profit),
            stop_loss=float(stop_loss),
            lifetime_ms=ceil(minutes * MINUTE_MS),
            vwap_bars=self.spec.vwap_bars if by_vwap else None,
            deadline=entry.at + ceil(decimal_of(self.spec.await_minutes) * MINUTE_MS) if waits else None,
        )
        scheduled = SignalScheduled(
            at=entry.at,
            signal_id=entry.order_id,
            symbol=entry.symbol,
            side="long" if entry.side == "buy" else "short",
            qty=entry.qty,
            entry=entry.price,
            take_profit=take_profit,
            stop_loss=stop_loss,
            minutes=minutes,
        )
        return [scheduled, entry]

    def follow(self, broker_events: Sequence[Event]) -> list[Event]:
        """What the broker's events mean for the signals."""
        events: list[Event] = []
        for event in broker_events:
            if not isinstance(event, (Fill, OrderCancelled, Split)) or not (signal := self.active.get(event.symbol)):
                continue
            if isinstance(event, Split):
                ratio = float(event.ratio)
                levels = {"take_profit": signal.take_profit / ratio, "stop_loss": signal.stop_loss / ratio}
                self.active[signal.symbol] = replace(signal, **levels)
                if (sale := odd_lot_sale(event)) and not self._broker.ledger.qty(signal.symbol):
                    events += self._close(replace(signal, closing="paid_out"), sale)
            elif isinstance(event, Fill):
                if event.order_id == signal.signal_id:
                    events += self._enter(signal, event)
                elif not event.remaining and not self._broker.ledger.qty(signal.symbol):
                    events += self._close(signal, event)
            elif event.order_id == signal.signal_id and not signal.is_open:
                del self.active[signal.symbol]
                events.append(
                    SignalCancelled(at=event.at, signal_id=signal.signal_id, symbol=signal.symbol, reason=event.reason)
                )
        return events

    def lapse(self, tick: Tick) -> list[Event]:
        """Before the broker sees a bar: gives up on entries whose wait ran out in the gap or the night before it."""
        self.may_be_waiting = not all(signal.is_open for signal in self.active.values())
        events: list[Event] = []
        for bar in tick.bars:
            signal = self.active.get(bar.symbol)
            if signal and not signal.is_open and signal.deadline is not None and bar.open_at >= signal.deadline:
                events += self.withdraw(signal, "await_expired")
        return events

    def review(self, tick: Tick) -> list[Event]:
        """At each close: gives up on entries, and orders the exits that are due."""
        events: list[Event] = []
        for bar in tick.bars:
            signal = self.active.get(bar.symbol)
            if signal is None or signal.deadline is None:
                continue
            expired = tick.at >= signal.deadline
            if signal.is_open:
                if reason := self._level_reached(signal) or ("time_expired" if expired else None):
                    self.active[bar.symbol] = replace(signal, closing=reason, deadline=None)
                    events += [*self.stop_entering(bar.symbol), close_position(self._broker, bar.symbol, tick.at)]
            elif bar.low <= signal.stop_loss if signal.is_long else bar.high >= signal.stop_loss:
                events += self.withdraw(signal, "stop_reached")
            elif expired:
                events += self.withdraw(signal, "await_expired")
        return events

    def stop_entering(self, symbol: str) -> list[Event]:
        """Cancels what the volume has held up of an open signal's entry."""
        signal = self.active.get(symbol)
        if signal is None or signal.signal_id not in self._broker.orders:
            return []
        return [self._broker.cancel(signal.signal_id, self._view.at, "signal_closing")]

    def withdraw(self, signal: Signal, reason: str) -> list[Event]:
        cancelled = self._broker.cancel(signal.signal_id, self._view.at, reason)
        return [cancelled, *self.follow([cancelled])]

    def _level_reached(self, signal: Signal) -> CloseReason | None:
        if signal.vwap_bars is None:
            return None
        price = vwap(self._view.series[signal.symbol].last(signal.vwap_bars))
        if price <= signal.stop_loss if signal.is_long else price >= signal.stop_loss:
            return "stop_loss"
        if price >= signal.take_profit if signal.is_long else price <= signal.take_profit:
            return "take_profit"
        return None

    def _enter(self, signal: Signal, fill: Fill) -> list[Event]:
        events: list[Event] = []
        if not signal.is_open:
            self.active[signal.symbol] = replace(signal, is_open=True, deadline=fill.filled_at + signal.lifetime_ms)
            price, filled_at = fill.price, fill.filled_at
            events.append(
                SignalOpened(
                    at=fill.at, signal_id=signal.signal_id, symbol=signal.symbol, price=price, filled_at=filled_at
                )
            )
        if signal.vwap_bars is not None:
            stops = self._broker.book.exits_of(signal.signal_id)
            events += [self._broker.cancel(stop.order_id, fill.at, "vwap_takes_over") for stop in stops if stop.price]
        return events

    def _close(self, signal: Signal, fill: Fill) -> list[Event]:
        del self.active[signal.symbol]
        return [
            SignalClosed(
                at=fill.at,
                signal_id=signal.signal_id,
                symbol=signal.symbol,
                reason=_REASON_BY_FILL_KIND.get(fill.kind) or signal.closing or "closed_by_agent",
                price=fill.price,
                filled_at=fill.filled_at,
            )
        ]
