"""The paper broker: what one tick does to the orders and the books, in order."""

from collections.abc import Callable, Mapping
from decimal import Decimal
from math import inf

from backtape.engine.broker.bar_path import BarPath
from backtape.engine.broker.book import OrderBook
from backtape.engine.broker.costs import Terms
from backtape.engine.broker.execution import Execution
from backtape.engine.broker.ledger import Ledger
from backtape.engine.broker.margin import has_many_margined, narrowed, safe_move
from backtape.engine.broker.orders import Order, after_split, waits_for_fall
from backtape.engine.market.view import MarketView
from backtape.engine.money import decimal_of, exact, tidy, to_cash
from backtape.engine.ports import Band, Prices
from backtape.events.base import Event
from backtape.events.config import BrokerConfig, RunConfig
from backtape.events.run import Dividend, Funding, Liquidation, OrderCancelled, Shortfall, Split
from backtape.events.spec import MarketKind
from backtape.events.ticks import Bar, CorporateAction, FundingRate, Tick

_ANY_PRICE: Band = (-inf, inf)
_NO_PRICE: Band = (inf, -inf)


class PaperBroker:
    def __init__(self, kind: MarketKind, spec: BrokerConfig) -> None:
        self.ledger = Ledger.opened(kind, spec.cash)
        self.terms = Terms(spec)
        self.alarm_at = 2**62
        self._book = OrderBook()
        self._margin_bands: dict[str, Band] | None = None  # they hold until the books or the terms change

    @classmethod
    def of(cls, config: RunConfig, view: MarketView) -> "PaperBroker":
        return cls(config.market.kind, config.broker)

    @property
    def orders(self) -> Mapping[int, Order]:
        return self._book.orders

    def configure(self, spec: BrokerConfig) -> None:
        self.terms, self._margin_bands = Terms(spec), None

    def place(self, order: Order) -> Order:
        return self._book.add(order)

    def cancel(self, order_id: int, at: int, reason: str, action: int | None = None) -> OrderCancelled:
        return self._book.cancel(order_id, at, reason, action=action)

    def savepoint(self) -> Callable[[], None]:
        return self._book.savepoint()

    @exact
    def meet(self, tick: Tick, prices: Prices) -> list[Event]:
        self._margin_bands = None
        bars = {bar.symbol: bar for bar in tick.bars}
        if has_many_margined(self.ledger) and not (tick.funding or tick.actions):
            # Few of many positions trade at once, and the rest matter only when money runs short.
            traded = {order.symbol for order in self._book.orders.values()}
            least = narrowed(self.ledger, traded, bars, prices.close, float(self.terms.maintenance_rate))
            roll_back = self._book.savepoint()
            events = self._meet(least, tick, bars, prices)
            if not any(map(_shows_lack_of_money, events)):
                for event in events:
                    self.ledger.apply(event)
                return events
            roll_back()
        return self._meet(self.ledger, tick, bars, prices)

    def _meet(self, ledger: Ledger, tick: Tick, bars: Mapping[str, Bar], prices: Prices) -> list[Event]:
        execution = Execution(tick.at, self._book, ledger, self.terms)
        for action in tick.actions:
            self._take_corporate_action(execution, action)
        for rate in tick.funding:
            # A stamp in a gap in the data: the position is the one from before this bar.
            if rate.at <= bars[rate.symbol].open_at and (qty := ledger.qty(rate.symbol)):
                _settle(execution, rate, qty, prices.close_before(rate.symbol))
        path = BarPath(execution, bars, prices)
        path.meet_open()
        held_after_open = [ledger.qty(rate.symbol) for rate in tick.funding]
        path.meet_range()
        for rate, held in zip(tick.funding, held_after_open, strict=True):
            bar = bars[rate.symbol]
            if rate.at >= bar.close_at:
                _settle(execution, rate, ledger.qty(rate.symbol), bar.close)
            elif rate.at > bar.open_at:
                _settle(execution, rate, held, bar.open)
        execution.cover_shortfall()
        return execution.events

    def quiet_bands(self, prices: Prices) -> dict[str, Band]:
        if self._margin_bands is None:
            self._margin_bands = self._bands_clear_of_liquidation(prices)
        bands = dict(self._margin_bands)
        for order in self._book.orders.values():
            floor, ceiling = bands.get(order.symbol, _ANY_PRICE)
            if order.price is None or order.order_id in self._book.arriving:
                floor, ceiling = _NO_PRICE
            elif waits_for_fall(order):
                floor = max(floor, float(order.price))
            else:
                ceiling = min(ceiling, float(order.price))
            bands[order.symbol] = floor, ceiling
        return bands

    def _bands_clear_of_liquidation(self, prices: Prices) -> dict[str, Band]:
        holdings, close = self.ledger.holdings, prices.close
        if not holdings or self.ledger.is_spot:
            return {}
        move = safe_move(self.ledger, close, float(self.terms.maintenance_rate))
        if move <= 0:
            return dict.fromkeys(holdings, _NO_PRICE)
        return {
            symbol: (close(symbol) * (1 - move), inf) if holding.floats[0] > 0 else (-inf, close(symbol) * (1 + move))
            for symbol, holding in holdings.items()
        }

    def _take_corporate_action(self, execution: Execution, action: CorporateAction) -> None:
        if action.split != 1:
            ratio = decimal_of(action.split)
            execution.record(Split(at=execution.at, symbol=action.symbol, ratio=ratio))
            for order in self._book.of(action.symbol):
                self._book.orders[order.order_id] = after_split(order, ratio)
        if action.dividend and (qty := execution.ledger.qty(action.symbol)):
            per_share = decimal_of(action.dividend)
            amount = to_cash(qty * per_share)
            execution.record(Dividend(at=execution.at, symbol=action.symbol, per_share=per_share, amount=amount))


def _shows_lack_of_money(event: Event) -> bool:
    return isinstance(event, (Liquidation, Shortfall)) or (
        isinstance(event, OrderCancelled) and event.reason == "funds"
    )


def _settle(execution: Execution, rate: FundingRate, qty: Decimal, mark: float) -> None:
    if qty:
        price = decimal_of(mark)
        execution.record(
            Funding(
                at=execution.at,
                symbol=rate.symbol,
                rate=rate.rate,
                qty=tidy(qty),
                price=price,
                amount=to_cash(-qty * price * decimal_of(rate.rate)),
                settled_at=rate.at,
            )
        )
