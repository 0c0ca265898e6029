"""The paper broker: what one tick does to the orders and the books, in order."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import takewhile
from operator import attrgetter

from backtape.engine.broker.bar_path import BarPath
from backtape.engine.broker.book import OrderBook
from backtape.engine.broker.costs import Terms
from backtape.engine.broker.execution import Execution
from backtape.engine.broker.ledger import Ledger
from backtape.engine.broker.opening import Opening
from backtape.engine.broker.orders import Order, may_have_filled
from backtape.engine.broker.payments import DayEnd, pay_dividend, settle_funding, settle_interest, take_split
from backtape.engine.broker.quotes import Quotes
from backtape.engine.broker.shortcuts import (
    bands_clear_of_liquidation,
    bands_clear_of_orders,
    can_narrow,
    lie_inside,
    narrowed,
)
from backtape.engine.broker.tape import Tape
from backtape.engine.market.clock import NEVER
from backtape.engine.market.view import MarketView
from backtape.engine.money import decimal_of, exact
from backtape.engine.ports import Band
from backtape.events.base import Event
from backtape.events.config import BrokerConfig, RunConfig
from backtape.events.run import OrderCancelled
from backtape.events.ticks import Bar, Tick

_volume_of = attrgetter("volume")


@exact
def _exactly(work: Callable[[], None]) -> None:
    work()


class PaperBroker:
    """Keeps the orders and the books, and says what each tick did to them."""

    def __init__(self, config: RunConfig, view: MarketView) -> None:
        self.rules = config.rules
        self.ledger = Ledger.of(config)
        self.book = OrderBook()
        self.tape = Tape(view)
        self.opened_at: dict[str, int] = {}  # of the positions that the latest `meet` began
        self._day_end: DayEnd | None = None
        self.configure(config.broker)

    @property
    def orders(self) -> Mapping[int, Order]:
        """The open orders by id, oldest first."""
        return self.book.orders

    @property
    def alarm_at(self) -> int:
        """A tick at or after this has to be shown to `meet`, whatever its prices."""
        return self.book.expiries[0][0] if self.book.expiries else NEVER

    def configure(self, config: BrokerConfig) -> None:
        """Trades on other terms from now on."""
        self.terms = Terms(config)
        self._margin_bands: dict[str, Band] | None = None  # they hold until the books or the terms change
        if self.terms.has_interest:
            self.tape.view.watch_day_ends()

    def place(self, order: Order) -> Order:
        """Takes an order that passed the gate, and gives it its id. One with a price needs `money.exact`."""
        return self.book.add(order)

    @exact
    def cancel(self, order_id: int, at: int, reason: str, action: int | None = None) -> OrderCancelled:
        return self.book.cancel(order_id, at, reason, action=action)

    def savepoint(self) -> Callable[[], None]:
        """Returns what undoes every `place` and `cancel` from now until the next tick."""
        return partial(_exactly, self.book.savepoint())

    def may_have_filled(self, order: Order) -> bool:
        """Beside faster symbols, an agent could otherwise watch them move and then take back a fill."""
        latest = self.tape.latest(order.symbol)
        return latest is not None and may_have_filled(order, latest, self.tape.view.at)

    def quiet_bands(self) -> dict[str, Band]:
        """A tick with nothing else in it need not be shown to `meet` while its bars lie strictly inside these."""
        if self._margin_bands is None:
            self._margin_bands = bands_clear_of_liquidation(self.ledger, self.terms, self.tape)
        return bands_clear_of_orders(self.book, self._margin_bands)

    @exact
    def meet(self, tick: Tick) -> list[Event]:
        """Fills, payments and liquidations in this tick, in order."""
        self.book.settle()
        execution = self._meet_with_least_work(tick)
        self.opened_at = {symbol: fill.filled_at for symbol, fill in execution.entries.items()}
        return execution.events

    def _meet_with_least_work(self, tick: Tick) -> Execution:
        bars = {bar.symbol: bar for bar in tick.bars}
        bands, self._margin_bands = self._margin_bands, None
        opens_safely = bands is not None and not (tick.funding or tick.actions) and lie_inside(bands, bars, self.tape)
        if can_narrow(self.ledger) and self._needs_only_what_trades(tick):
            # Few of many positions trade at once, and the rest matter only when money runs short.
            roll_back = self.book.savepoint()
            execution = self._meet(
                narrowed(self.ledger, self.book.by_symbol, bars, self.terms, self.tape), tick, bars, False
            )
            if not execution.ran_short:
                for event in execution.events:
                    self.ledger.apply(event)
                return execution
            roll_back()
        return self._meet(self.ledger, tick, bars, opens_safely and not tick.ended)

    def _needs_only_what_trades(self, tick: Tick) -> bool:
        has_payments = tick.funding or tick.actions or tick.ended or self.tape.view.day_ended() is not None
        has_targets = any(order.kind == "target" for order in self.book.immediate.values())
        return not (has_payments or has_targets or self.tape.has_marks)

    def _meet(self, ledger: Ledger, tick: Tick, bars: dict[str, Bar], opens_safely: bool) -> Execution:
        tape, rules, trading = self.tape, self.rules, bars
        if rules.halted_bar_fills_nothing and not all(map(_volume_of, tick.bars)):
            trading = {symbol: bar for symbol, bar in bars.items() if not tape.is_halted(bar)}
        execution = Execution(tick.at, trading, self.book, ledger, self.terms, rules)
        for symbol in tick.ended:
            if last := tape.latest(symbol):
                execution.pay_out(last)
        inside_bars = []
        for action in tick.actions:
            if action.split != 1:
                take_split(execution, action, tape)
            if rules.dividend_follows_open_fills and action.at > bars[action.symbol].open_at:
                inside_bars.append(action)
            else:
                pay_dividend(execution, action)
        for rate in tick.funding:
            # A stamp in a gap in the data: the position is the one from before this bar.
            if rate.at <= bars[rate.symbol].open_at and (qty := ledger.qty(rate.symbol)):
                settle_funding(execution, rate, qty, tape.mark_close_before(rate.symbol))
        if self.book.expiries:
            self._expire(execution, lambda order, at: order.symbol in bars and at <= bars[order.symbol].open_at)

        quotes, live = self._within_reach(execution)
        opening = Opening(execution, quotes, tape)
        if not opens_safely:
            opening.liquidate_if_breached()
        opening.meet(live)
        for action in inside_bars:
            pay_dividend(execution, action)
        held_after_open = [ledger.qty(rate.symbol) for rate in tick.funding]
        self._meet_range(execution, quotes, live, opening.begun)
        booked = len(execution.events)

        for rate, held in zip(tick.funding, held_after_open, strict=True):
            bar = tape.mark_bar(bars[rate.symbol])
            if rate.at >= bar.close_at:
                settle_funding(execution, rate, ledger.qty(rate.symbol), bar.close)
            elif rate.at > bar.open_at:
                settle_funding(execution, rate, held, bar.open)
        if self.book.expiries:
            self._expire(execution, lambda order, _: not self.may_have_filled(order))
        if (day := tape.view.day_ended()) is not None:
            self._day_end = settle_interest(execution, self._day_end, day, tape)
        execution.cover_shortfall()
        if len(execution.events) > booked:
            self._margin_bands = None
        return execution

    def _within_reach(self, execution: Execution) -> tuple[Quotes, list[Order]]:
        """The prices that matter, and the orders that the bars may do something to."""
        orders, ledger, live = self.book.orders, execution.ledger, list[int]()
        symbols = dict.fromkeys(() if ledger.is_spot else ledger.holdings)
        for symbol, own in self.book.by_symbol.items():
            # An order cannot meet a bar that had opened before it was placed, as a slower symbol's may have.
            if (bar := execution.bars.get(symbol)) and orders[next(iter(own.ids))].at <= bar.open_at:
                symbols[symbol] = None
                met = own.urgent
                if own.falls or own.rises:
                    met = {*met, *own.trails, *own.reached(decimal_of(bar.low), decimal_of(bar.high))}
                live += [order_id for order_id in met if orders[order_id].at <= bar.open_at]
        quotes = Quotes(symbols, execution.bars, self.tape, ledger.is_isolated)
        return quotes, [orders[order_id] for order_id in sorted(live)]

    def _meet_range(self, execution: Execution, quotes: Quotes, live: list[Order], begun: list[int]) -> None:
        if execution.ledger is self.ledger and not begun and not any(map(self.book.rests, live)):
            bands = bands_clear_of_liquidation(self.ledger, self.terms, self.tape)
            if lie_inside(bands, execution.bars, self.tape):
                self._margin_bands = bands
                return
        if quotes.bars or not self.rules.halted_bar_fills_nothing:
            BarPath(execution, quotes, [order.order_id for order in live], begun).meet_range()
        elif execution.ledger is not self.ledger:
            execution.ran_short = True  # the positions that were narrowed away may have bars

    def _expire(self, execution: Execution, is_over: Callable[[Order, int], bool]) -> None:
        for expires_at, order_id in list(takewhile(lambda each: each[0] <= execution.at, self.book.expiries)):
            if is_over(order := self.book.orders[order_id], expires_at):
                execution.cancel(order, "expired")
