"""Marks, tiers, isolated margin, terms for a symbol, volume, interest and data that ends."""

import pytest

from backtape.events.spec import SymbolSpec
from support.harness import first, hour, mirrored, play, rate, sessions

both_sides = pytest.mark.parametrize(("side", "sign"), [("buy", 1), ("sell", -1)])
TIERS = {"BTC": SymbolSpec(margin_tiers=((0, 0.01), (5_000, 0.02), (9_500, 0.05)))}


def order(side, qty, symbol=None, **terms):
    return lambda ctx: getattr(ctx, side)(symbol, qty, **terms)


def liquidations(played):
    return [float(price) for price in played.field("liquidation", "price")]


@both_sides
@pytest.mark.parametrize(("traded", "mark", "is_liquidated"), [(80, 95, False), (95, 80, True)])
def test_the_mark_decides_liquidation(side, sign, traded, mark, is_liquidated):
    bars, marks = (mirrored(side, [100, 100, (100, 100, low, 99)]) for low in (traded, mark))
    played = play(bars, first(order(side, 100)), marks=marks, cash=1_000.0, leverage=10.0, maintenance_margin=0.0)
    assert liquidations(played) == [100 - 10 * sign] * is_liquidated


@both_sides
@pytest.mark.parametrize(("at", "price"), [(3, 103), (2.5, 102)], ids=["at a close", "inside a bar"])
def test_the_mark_prices_funding_and_equity_keeps_the_traded_price(side, sign, at, price):
    marks = [101, 101, (102, 103, 102, 103)]
    played = play([100] * 3, first(order(side, 10)), marks=marks, funding=[rate(at, 0.01)])
    assert played.equity == pytest.approx(10_000 - sign * price / 10)


@pytest.mark.parametrize(
    ("side", "cash", "price"),
    [
        ("buy", 600, (10_000 - 600 - 335) / 95),  # in the top tier throughout
        ("buy", 2_000, (10_000 - 2_000 - 50) / 98),  # it falls into the second
        ("buy", 6_000, (10_000 - 6_000) / 99),  # and into the first
        ("sell", 1_000, (10_000 + 1_000 + 335) / 105),
    ],
)
def test_tiers_apply_at_the_notional_of_the_liquidation(side, cash, price):
    steps = {0: order(side, 100), 1: lambda ctx: ctx.position().liquidation_price}
    played = play([100, 100, (100, 190, 10, 100)], steps, cash=float(cash), leverage=20.0, symbols=TIERS)
    assert [*liquidations(played), played.results[1]] == pytest.approx([price] * 2)


ISOLATED = {"margin": "isolated", "leverage": 10.0, "maintenance_margin": 0.01}


@both_sides
def test_an_isolated_position_is_liquidated_alone(side, sign):
    bars = {"A": mirrored(side, [100, 100, (100, 100, 80, 100)]), "B": [100] * 3}
    enter = first(lambda ctx: (order(side, 100, "A")(ctx), ctx.buy("B", 10, stop_loss=50)))
    played = play(bars, enter, **ISOLATED)
    assert liquidations(played) == [pytest.approx((100 - 10 * sign) / (1 - 0.01 * sign))]
    assert (list(played.engine.broker.ledger.holdings), len(played.engine.broker.orders)) == (["B"], 1)
    assert not play(bars, enter, **ISOLATED | {"margin": "cross"}).of("liquidation")


@both_sides
@pytest.mark.parametrize(("bar", "shortfalls"), [(50, [4_000]), ((100, 100, 50, 50), [])], ids=["a gap", "a penalty"])
def test_it_loses_no_more_than_its_margin(side, sign, bar, shortfalls):
    played = play(mirrored(side, [100, 100, bar]), first(order(side, 100)), **ISOLATED, liquidation_penalty_bps=500.0)
    assert (played.equity, played.field("shortfall", "amount")) == (pytest.approx(9_000), shortfalls)


@both_sides
def test_it_pays_funding_from_its_margin_and_lends_no_profit(side, sign):
    steps = {0: order(side, 100), 2: lambda ctx: (ctx.position().liquidation_price, ctx.buying_power)}
    played = play(mirrored(side, [100, 100, 150]), steps, funding=[rate(2, 0.02 * sign)], **ISOLATED)
    assert played.results[1] == pytest.approx(((100 - 8 * sign) / (1 - 0.01 * sign), 90_000))


@both_sides
def test_a_symbol_has_its_own_terms(side, sign):
    own = {"A": SymbolSpec(lot=5, leverage=4, taker_bps=100, slippage_bps=100)}
    enter = first(lambda ctx: [getattr(ctx, side)(symbol, notional=1_250) for symbol in "AB"])
    fills = play({"A": [100] * 2, "B": [100] * 2}, enter, symbols=own).of("fill")
    assert [(each.qty, each.price, float(each.fee), each.leverage) for each in fills] == [
        (10, 100 + sign, (100 + sign) / 10, 4),
        (12.5, 100, 0, None),
    ]


@both_sides
@pytest.mark.parametrize(("qty", "fee"), [(10, 1), (80, 1.2)])
def test_a_fee_for_each_share_and_a_minimum(side, sign, qty, fee):
    played = play([100] * 2, first(order(side, qty)), min_fee=1.0, fee_per_unit=0.005, taker_bps=1.0)
    assert float(played.of("fill")[0].fee) == fee


def thin(rows):
    return [(*((row,) * 4 if not isinstance(row, tuple) else row), 100) for row in rows]


@both_sides
@pytest.mark.parametrize("by_target", [False, True])
def test_an_order_fills_a_share_of_each_bar_and_pays_the_minimum_once(side, sign, by_target):
    enter = (lambda ctx: ctx.target(qty=25 * sign)) if by_target else order(side, 25)
    played = play(thin([100] * 5), first(enter), max_volume_pct=10.0, min_fee=1.5, fee_per_unit=0.1)
    assert [(each.qty, each.remaining, each.fee) for each in played.of("fill")] == [
        (10, 15, 1.5),
        (10, 5, 0.5),
        (5, None, 0.5),
    ]


def test_a_symbols_orders_share_its_volume_in_whole_lots():
    played = play(thin([100] * 3), first(lambda ctx: (ctx.buy(qty=6), ctx.buy(qty=6))), max_volume_pct=10.0, lot=3.0)
    assert [(fill.order_id, fill.qty) for fill in played.of("fill")] == [(1, 6), (2, 3), (2, 3)]


@both_sides
def test_exits_cover_what_has_filled_and_a_fired_stop_goes_on_at_the_market(side, sign):
    dip, drop = (100, 100, 98, 100), (90, 101, 90, 101)
    levels = {name: mirrored(side, level) for name, level in {"limit": 99, "stop_loss": 95, "take_profit": 120}.items()}
    steps = {0: order(side, 20, **levels), 1: lambda ctx: [each.qty for each in ctx.orders]}
    played = play(thin(mirrored(side, [100, dip, dip, drop, 101])), steps, max_volume_pct=10.0)
    fills = [(fill.kind, fill.qty, mirrored(side, float(fill.price))) for fill in played.of("fill")]
    assert fills == [("limit", 10, 99), ("limit", 10, 99), ("stop_loss", 10, 90), ("stop_loss", 10, 101)]
    assert (played.results[1], played.engine.broker.orders) == ([10, 10, 10], {})


def test_the_rest_of_an_entry_is_cancelled_once_its_exit_begins():
    rows = thin([100, (100, 100, 98, 100), (121, 121, 121, 121), 98])
    played = play(rows, first(order("buy", 40, limit=99, take_profit=120)), max_volume_pct=10.0)
    assert (played.field("fill", "qty"), played.field("order_cancelled", "reason")) == ([10, 10], ["exit_filled"])


@both_sides
def test_a_liquidation_is_not_capped(side, sign):
    rows = [*thin([100, 100]), (*mirrored(side, (100, 100, 50, 50)), 1)]
    played = play(rows, first(order(side, 100)), max_volume_pct=100.0, cash=1_000.0, leverage=10.0)
    assert played.field("fill", "qty") == [100, 100]


@pytest.mark.parametrize("trigger", ["vwap", "range"])
def test_a_signal_opens_with_its_first_fill_and_closes_with_its_last(trigger):
    signal = first(lambda ctx: ctx.signal(side="long", qty=50, take_profit=120, stop_loss=80, minutes=120))
    played = play(thin([100] * 7), signal, max_volume_pct=10.0, signals={"trigger": trigger})
    assert [(side, bar) for bar, side, _ in played.fills] == [("buy", 1), ("buy", 2), ("sell", 3), ("sell", 4)]
    assert (played.field("signal_opened", "at"), played.field("signal_closed", "at")) == ([hour(2)], [hour(5)])
    assert [trade.exit_kind for trade in played.trades] == ["time_expired"]


def over_20_days(step, **settings):
    """The position is there from a Tuesday's close to the Monday three weeks on."""
    return play(agent=first(step), **sessions([40] * 16) | {"kind": "margin"} | settings)


def test_a_short_pays_to_borrow_over_weekends_too():
    played = over_20_days(order("sell", 200), borrow_rate_pct=4.5)
    assert played.field("interest", "days")[:5] == [1, 1, 1, 3, 1]
    assert (played.equity, played.trades[0].borrow_fees_usd, played.metrics["total_interest_usd"]) == (9_980, 20, 20)


@pytest.mark.parametrize(
    ("step", "settings", "first_amount"),
    [
        (order("buy", 500), {"debit_rate_pct": 7.2, "leverage": 3.0}, -2),
        (order("buy", 125), {"cash_rate_pct": 3.6, "kind": "spot"}, 0.5001),
        (order("sell", 125), {"cash_rate_pct": 3.6}, 1.0001),  # what the sale brought in earns nothing
    ],
    ids=["debt", "idle cash on spot", "beside a short"],
)
def test_interest_is_on_the_balance_of_the_close_before(step, settings, first_amount):
    played = over_20_days(step, **settings)
    wednesday = next(each for each in played.of("interest") if each.since == played.of("fill")[0].at)
    assert float(wednesday.amount) == first_amount


@both_sides
def test_shares_on_margin_move_cash_by_their_notional_and_can_be_liquidated(side, sign):
    steps = {0: order(side, 200), 1: lambda ctx: (ctx.cash, ctx.equity)}
    played = play(
        mirrored(side, [100, 100, (100, 100, 10, 10)]), steps, kind="margin", leverage=2.0, maintenance_margin=0.25
    )
    assert played.results[1] == (10_000 - 20_000 * sign, 10_000)
    assert liquidations(played) == [pytest.approx((100 - 50 * sign) / (1 - 0.25 * sign))]


@both_sides
def test_a_symbol_whose_data_ends_is_paid_out_at_its_last_close(side, sign):
    steps = {
        0: order(side, 10, "DEAD", stop_loss_pct=50),
        4: lambda ctx: (ctx.buy("DEAD", 1), ctx.rebalance({"DEAD": 0.5, "LIVE": 0.5})),
    }
    played = play({"DEAD": [100, 100, 80], "LIVE": [100] * 6}, steps, on_data_end="close", taker_bps=0.0)
    assert [(fill.kind, fill.price, fill.at) for fill in played.of("fill")[1:2]] == [("data_end", 80, hour(4))]
    assert (played.equity, [verdict.rule for verdict in played.results[1]]) == (10_000 - 200 * sign, ["symbol", None])
    assert list(played.engine.broker.ledger.holdings) == ["LIVE"]


@both_sides
@pytest.mark.parametrize("by_protect", [False, True])
def test_a_stop_that_fires_ends_an_entry_that_is_taking_all_the_volume(side, sign, by_protect):
    stop = {"stop_loss": 100 - 5 * sign}
    enter = (lambda ctx: (ctx.target(qty=50 * sign), ctx.protect(**stop))) if by_protect else order(side, 50, **stop)
    played = play(thin(mirrored(side, [100, 100, (100, 100, 90, 90), 90, 90, 90])), first(enter), max_volume_pct=10.0)
    assert [fill.kind == "stop_loss" for fill in played.of("fill")] == [False, False, True, True]
    assert not played.engine.broker.ledger.holdings and not played.engine.broker.orders


def test_a_debt_that_is_written_off_bears_no_more_interest():
    market = sessions([100, 100, 30, 30, 30]) | {"kind": "margin"}
    played = play(agent=first(order("buy", 190)), leverage=2.0, debit_rate_pct=10.0, **market)
    assert (len(played.of("shortfall")), len(played.of("interest")), played.equity) == (1, 1, 0)
