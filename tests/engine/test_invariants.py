"""What must hold in any run, checked against the bars by arithmetic that shares nothing with the engine's."""

from collections import Counter, defaultdict
from fractions import Fraction

import pytest
from hypothesis import given

from backtape.engine.broker.ledger import Ledger
from backtape.engine.broker.orders import open_after
from backtape.engine.money import decimal_of, exact
from backtape.events.times import HOUR_MS
from support.scenarios import Scenario, seeded, seeds

ROUNDING = Fraction(1, 10**8)


def ticks_with_events(played):
    by_tick = defaultdict(list)
    for event in played.events:
        by_tick[event.at].append(event)
    for segment in played.segments:
        yield from ((tick, by_tick[tick.at]) for tick in segment.ticks if tick.at <= played.events[-1].at)


class CashFlows:
    """Equity as all that was ever paid and received, plus what is held. It knows no entry price and no margin."""

    def __init__(self, cash):
        self.paid = Fraction(cash)
        self.held = defaultdict(Fraction)

    def add(self, event):
        if event.type == "fill":
            change = Fraction(event.qty) * (1 if event.side == "buy" else -1)
            self.held[event.symbol] += change
            self.paid -= change * Fraction(event.price) + Fraction(event.fee)
        elif event.type == "split":
            self.held[event.symbol] *= Fraction(event.ratio)
            if event.odd_lot:
                self.held[event.symbol] -= Fraction(event.odd_lot)
                self.paid += Fraction(event.odd_lot * event.price)
        elif event.type in ("funding", "dividend", "shortfall", "interest"):
            self.paid += Fraction(event.amount)

    def equity(self, prices):
        return self.paid + sum(qty * Fraction(prices[symbol]) for symbol, qty in self.held.items() if qty)


@seeded
@given(seeds)
def test_the_books_balance_after_every_event(seed):
    scenario = Scenario(seed)
    played = scenario.play()
    flows, ledger, closes = CashFlows(1_000), Ledger.of(played.first_config), {}
    for tick, events in ticks_with_events(played):
        closes |= {bar.symbol: decimal_of(bar.close) for bar in tick.bars}
        for event in events:
            flows.add(event)
            exact(ledger.apply)(event)
            assert abs(Fraction(exact(ledger.equity)(closes)) - flows.equity(closes)) <= ROUNDING * event.seq
            if ledger.is_spot:
                assert ledger.cash >= 0 and all(qty >= 0 for qty in flows.held.values())
    assert (ledger.cash, ledger.holdings) == (played.events[-1].cash, played.engine.broker.ledger.holdings)


@seeded
@given(seeds)
def test_the_agent_the_curve_and_the_trades_agree_on_equity(seed):
    played = Scenario(seed).play()
    curve = dict(zip(played.report.curve.at.tolist(), played.report.curve.equity.tolist(), strict=True))
    flows, closes = CashFlows(1_000), {}
    for tick, events in ticks_with_events(played):
        closes |= {bar.symbol: bar.close for bar in tick.bars}
        for event in events:
            flows.add(event)
        equity = float(flows.equity(closes))
        assert abs(curve[tick.at] - equity) < 1e-6
        assert abs(played.agent.equities.get(tick.at, equity) - equity) < 1e-6
    metrics, holdings = played.metrics, played.engine.broker.ledger.holdings
    unrealised = sum(float(held.qty) * closes[symbol] - float(held.cost) for symbol, held in holdings.items())
    from_trades = 1_000 + sum(trade.pnl_usd for trade in played.trades) + unrealised + metrics["total_shortfall_usd"]
    from_trades += sum(float(each.amount + sum(each.borrow_fees.values())) for each in played.of("interest"))
    assert [metrics["final_equity_usd"], from_trades] == pytest.approx([played.equity] * 2, abs=1e-6)
    assert sum(trade.fees_usd for trade in played.trades) == pytest.approx(metrics["total_fees_usd"])
    assert sum(trade.funding_usd for trade in played.trades) == pytest.approx(metrics["total_funding_usd"])
    assert metrics["total_ticks"] == played.events[-1].ticks
    assert {failure.error for failure in played.of("decision_failed")} <= {"RuntimeError: changed my mind"}


def looks_halted(bar):
    return not bar.volume and bar.high == bar.low


def is_limit(order):
    return order.kind in ("limit", "take_profit") or (order.kind == "stop_limit" and order.limit is None)


@seeded
@given(seeds)
def test_orders_fill_only_at_prices_that_their_bar_allows_and_none_is_passed_over(seed):
    scenario = Scenario(seed)
    played, log, cap = scenario.play(actions=[]), [], scenario.settings.get("max_volume_pct")
    orders = {}
    for tick, events in ticks_with_events(played):
        bars, taken = {bar.symbol: bar for bar in tick.bars}, Counter()
        for event in events:
            if event.type == "fill" and event.kind not in ("liquidation", "data_end"):
                check_fill(event, orders[event.order_id], bars[event.symbol])
                taken[event.symbol] += float(event.qty)
                assert not cap or taken[event.symbol] <= bars[event.symbol].volume * cap / 100 + 1e-7
            orders = open_after([*orders.values(), event])
        log += events
        changed = {event.order_id for event in events if event.type == "order_changed"}
        for order in orders.values():
            assert order.expires_at is None or order.expires_at > tick.at - 2 * HOUR_MS
            bar = bars.get(order.symbol)
            if cap or not bar or looks_halted(bar) or order.order_id in changed or order.kind == "target":
                continue
            if order.at <= bar.open_at or (order.kind == "stop_loss" and order.parent_id):
                assert order.price is not None
                falls = (order.side == "buy") == is_limit(order)
                margin = bar.low - float(order.price) if falls else float(order.price) - bar.high
                assert margin > 0 or (margin == 0 and is_limit(order))
    assert open_after(log).keys() == played.engine.broker.orders.keys()


def check_fill(fill, order, bar):
    sign = 1 if fill.side == "buy" else -1
    unslipped = float(fill.price) - sign * float(fill.slippage / fill.qty)
    assert order.at <= bar.open_at or order.parent_id
    assert order.expires_at is None or bar.open_at < order.expires_at
    assert fill.tag == order.tag
    if fill.liquidity == "maker":
        assert fill.price == order.price and (bar.low < fill.price if sign > 0 else bar.high > fill.price)
    elif fill.filled_at == bar.open_at:
        assert unslipped == pytest.approx(bar.open)
    else:
        assert bar.low - 1e-6 <= unslipped <= bar.high + 1e-6
        assert order.kind != "stop" or unslipped == pytest.approx(float(order.price))
    if is_limit(order):
        assert sign * (fill.price - order.price) <= 0


@seeded
@given(seeds)
def test_what_may_only_reduce_never_opens_a_position(seed):
    flows, reducers = CashFlows(1_000), set()
    for event in Scenario(seed).play(actions=[]).events:
        if event.type == "order_placed" and event.reduce_only:
            reducers.add(event.order_id)
        before = flows.held[event.symbol] if event.type == "fill" else None
        flows.add(event)
        if event.type == "fill" and event.order_id in reducers:
            assert 0 <= flows.held[event.symbol] / before < 1


@seeded
@given(seeds)
def test_no_account_outlives_its_margin_and_no_payment_is_missed(seed):
    scenario = Scenario(seed)
    scenario.mark_offset = 0
    played = scenario.play(margin="cross", symbols={})
    flows, closes = CashFlows(1_000), {}
    for tick, events in ticks_with_events(played):
        closes |= {bar.symbol: bar.close for bar in tick.bars}
        kinds = Counter(event.type for event in events)
        for event in events:
            flows.add(event)
        held = {symbol: qty for symbol, qty in flows.held.items() if qty}
        if not held:
            assert flows.equity(closes) >= -ROUNDING * 100
        elif (
            scenario.settings["kind"] != "spot"
            and not (kinds["funding"] or kinds["interest"])
            and held.keys() & {bar.symbol for bar in tick.bars if not looks_halted(bar)}
        ):
            worst = closes | {bar.symbol: bar.low if held.get(bar.symbol, 0) > 0 else bar.high for bar in tick.bars}
            assert flows.equity(worst) > 0.0125 * sum(abs(qty) * worst[symbol] for symbol, qty in held.items()) - 1e-6
        if not kinds["fill"] and not kinds["split"]:
            paid = [(event.symbol, event.settled_at, event.qty) for event in events if event.type == "funding"]
            owed = [(rate.symbol, rate.at, held[rate.symbol]) for rate in tick.funding if rate.symbol in held]
            assert sorted(paid) == sorted(owed)


@seeded
@given(seeds)
def test_each_signal_is_one_trade_and_ends_once(seed):
    scenario = Scenario(seed)
    scenario.signal_share = 0.8
    played = scenario.play()
    lives = defaultdict(list)
    for event in played.events:
        if event.type.startswith("signal_"):
            lives[event.signal_id].append(event.type.removeprefix("signal_"))
    endings = ([], ["opened"], ["cancelled"], ["opened", "closed"])
    assert all(life[0] == "scheduled" and life[1:] in endings for life in lives.values())
    trades = {trade.entry_order_id: trade for trade in played.trades}
    for signal in played.report.tables.signals:
        trade = trades.get(signal.signal_id)
        assert (trade is not None) == (signal.status in ("open", "closed"))
        if trade:
            assert trade.closed_at == signal.ended_at
