"""Shows ticks to the broker and the signals, logs what follows, and keeps track of which ticks they need to see."""

from collections.abc import Iterable
from math import inf

from backtape.engine.broker.ledger import opening_part, signed
from backtape.engine.broker.paper import PaperBroker
from backtape.engine.journal import Journal
from backtape.engine.market.view import MarketView
from backtape.engine.money import exact
from backtape.engine.portfolio import Portfolio
from backtape.engine.ports import Band
from backtape.engine.signals import SignalBook
from backtape.events.base import Event
from backtape.events.ticks import Tick


class Venue:
    def __init__(
        self, view: MarketView, broker: PaperBroker, signals: SignalBook, portfolio: Portfolio, journal: Journal
    ) -> None:
        self.alarm_at = broker.alarm_at  # the broker has to see a tick at or after this, whatever its prices
        self._series = view.series
        self._broker = broker
        self._signals = signals
        self._portfolio = portfolio
        self._journal = journal
        self._bands: dict[str, Band] = {}

    def meet(self, tick: Tick) -> None:
        events = self._broker.meet(tick)
        if events:
            if self._signals.active:
                events += self._signals.follow(events)
            self._portfolio.follow(events)
        self.emit(events)

    def meet_with_signals(self, tick: Tick, wakes_broker: bool) -> None:
        if self._signals.may_be_waiting and (lapsed := self._signals.lapse(tick)):
            self.emit(lapsed)
        if wakes_broker:
            self.meet(tick)
        if reviewed := self._signals.review(tick):
            self.emit(reviewed)

    def emit(self, events: Iterable[Event]) -> None:
        """Logs the events, and asks the broker which prices can matter after them."""
        for event in events:
            self._journal.emit(event)
        series, bands = self._series, self._broker.quiet_bands()
        for symbol in self._bands.keys() - bands.keys():
            series[symbol].floor, series[symbol].ceiling = -inf, inf
        for symbol, band in bands.items():
            each = series[symbol]
            each.floor, each.ceiling = band
        self._bands, self.alarm_at = bands, self._broker.alarm_at

    @exact
    def cancel_entries(self, at: int) -> None:
        broker = self._broker
        cancelled = [
            broker.cancel(order.order_id, at, "run_stopping")
            for order in list(broker.orders.values())
            if not order.reduce_only and opening_part(broker.ledger.qty(order.symbol), signed(order.side, order.qty))
        ]
        self.emit([*cancelled, *self._signals.follow(cancelled)])
