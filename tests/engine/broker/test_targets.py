"""Targets and rebalancing."""

from math import nan

import pandas as pd
import pytest

from backtape.events.spec import SymbolSpec
from backtape.events.ticks import CorporateAction
from support.harness import first, hour, play

both_signs = pytest.mark.parametrize("sign", [1, -1])
each_kind = pytest.mark.parametrize("kind", ["spot", "perp", "margin"])


def held(played):
    return {symbol: float(holding.qty) for symbol, holding in played.engine.broker.ledger.holdings.items()}


def two(count=3):
    return {"A": [100] * count, "B": [50] * count}


@both_signs
def test_a_weight_is_sized_at_the_open(sign):
    assert held(play([100, (125, 130, 120, 130)], first(lambda ctx: ctx.target(weight=sign / 2)))) == {"BTC": sign * 40}


@each_kind
@pytest.mark.parametrize(
    ("terms", "qty"),
    [
        ({}, 100),
        ({"taker_bps": 100.0}, 100 / 1.01),
        ({"taker_bps": 100.0, "lot": 1.0}, 99),
        ({"slippage_bps": 100.0}, 100 / 1.01),
        ({"min_fee": 50.0}, 99.5),
        ({"fee_per_unit": 25.0}, 80),
        ({"fee_per_unit": 25.0, "lot": 1.0}, 80),
        ({"slippage_bps_per_million": 5000.0}, (1.02**0.5 - 1) * 10_000),
    ],
)
def test_all_in_pays_for_its_own_costs(kind, terms, qty):
    played = play([100, 100], first(lambda ctx: ctx.target(weight=1)), kind=kind, **terms)
    assert held(played) == {"BTC": pytest.approx(qty, rel=1e-9)}
    assert not played.of("order_cancelled") and played.events[-1].cash >= 0


@each_kind
def test_all_legs_shrink_by_one_factor(kind):
    played = play(two(), first(lambda ctx: ctx.rebalance({"A": 0.6, "B": 0.4})), kind=kind, taker_bps=100.0)
    assert held(played) == pytest.approx({"A": 60 / 1.01, "B": 80 / 1.01})


@each_kind
@pytest.mark.parametrize(
    "rotate",
    [
        lambda ctx: ctx.rebalance({"A": 1}),
        lambda ctx: ctx.rebalance(pd.Series({"A": 1.0, "B": 0.0})),
        lambda ctx: (ctx.target("A", weight=1), ctx.target("B", weight=0)),
        lambda ctx: (ctx.target("B", qty=0), ctx.buy("A", 100)),
        lambda ctx: (ctx.close("B"), ctx.target("A", weight=1)),
    ],
)
def test_sales_pay_for_purchases_whatever_their_order(kind, rotate):
    assert held(play(two(), {0: lambda ctx: ctx.target("B", weight=1), 1: rotate}, kind=kind)) == {"A": 100}


@both_signs
def test_a_reversal_is_one_fill_that_pays_both_fees(sign):
    steps = {0: lambda ctx: ctx.target(qty=50 * sign), 1: lambda ctx: ctx.target(weight=-sign)}
    played = play([100] * 3, steps, taker_bps=100.0)
    assert (len(played.fills), held(played)) == (2, {"BTC": pytest.approx(-sign * 9_900 / 101)})


@pytest.mark.parametrize("margin", ["cross", "isolated"])
def test_leverage_lets_weights_exceed_one(margin):
    played = play(two(), first(lambda ctx: ctx.rebalance({"A": 2, "B": -1})), leverage=3.0, margin=margin)
    assert held(played) == {"A": 200, "B": -200}


def test_thirds_fill_whole_lots():
    bars = {symbol: [100, 100] for symbol in "ABC"}
    played = play(bars, first(lambda ctx: ctx.rebalance(dict.fromkeys("ABC", 1 / 3))), cash=30_000.0, lot=1.0)
    assert held(played) == dict.fromkeys("ABC", 100)


@pytest.mark.parametrize(("others", "left"), [("close", {"B": 60}), ("keep", {"A": 50, "B": 60})])
def test_the_symbols_that_are_not_named(others, left):
    steps = {0: lambda ctx: ctx.target("A", weight=0.5), 1: lambda ctx: ctx.rebalance({"B": 0.3}, others=others)}
    assert held(play(two(), steps)) == left


def test_a_weight_within_the_band_is_not_traded():
    steps = {
        0: lambda ctx: ctx.rebalance({"A": 0.5, "B": 0.2}),
        1: lambda ctx: ctx.rebalance({"A": 0.46, "B": 0.3}, band=0.05),
    }
    assert held(play(two(), steps)) == {"A": 50, "B": 60}


def test_a_target_that_is_met_trades_nothing():
    played = play([100] * 6, lambda ctx: ctx.target(weight=1), kind="spot", taker_bps=10.0)
    assert (len(played.fills), set(played.field("order_cancelled", "reason"))) == (1, {"on_target"})
    assert not play([100] * 3, lambda ctx: ctx.target(weight=0)).of("order_placed")


def test_a_symbol_with_no_bar_waits_and_a_newer_target_replaces_it():
    bars = {"A": [100] * 4, "B": [None, None, None, 50]}
    steps = {0: lambda ctx: ctx.rebalance({"A": 0.5, "B": 0.5}), 1: lambda ctx: ctx.target("B", weight=0.25)}
    played = play(bars, steps | {2: lambda ctx: [(each.kind, each.target_weight) for each in ctx.orders]})
    assert (held(played), played.results[2]) == ({"A": 50, "B": 50}, [("target", 0.25)])
    assert played.field("order_cancelled", "reason") == ["replaced"]


def test_a_purchase_waits_for_the_sale_that_pays_for_it():
    bars = {"A": [100, 100, None, 100], "B": [50] * 4}
    steps = {0: lambda ctx: ctx.target("A", weight=1), 1: lambda ctx: ctx.rebalance({"B": 1})}
    assert held(play(bars, steps, kind="spot")) == {"B": 200}


def test_a_target_that_other_positions_leave_no_money_for_is_told():
    steps = {0: lambda ctx: ctx.target("A", weight=0.7), 1: lambda ctx: ctx.target("B", weight=0.7)}
    played = play(two(), steps, kind="spot")
    assert held(played) == {"A": 70, "B": pytest.approx(60)}
    assert [(each.reason, "4000.00" in each.detail) for each in played.of("order_cancelled")] == [("funds", True)]


def test_a_waiting_quantity_is_restated_by_a_split():
    actions = [CorporateAction("BTC", hour(1), split=2)]
    assert held(play([100, 50], first(lambda ctx: ctx.target(qty=10)), kind="spot", actions=actions)) == {"BTC": 20}


@pytest.mark.parametrize(
    ("weights", "settings", "rule", "words"),
    [
        ({"A": 0.5, "B": nan}, {}, "shape", "weight of B must be a finite number"),
        ({"A": 0.5, "AA": 0.1}, {}, "symbol", "'AA' is not in this run's data"),
        ({"A": 0.7, "B": 0.5}, {}, "funds", "add up to 1.2, and the account can hold 1;"),
        ({"A": 1.5, "B": -1}, {"leverage": 2.0}, "funds", "add up to 2.5, and the account can hold 2;"),
        (
            {"A": 2, "B": 1},
            {"symbols": {"A": SymbolSpec(leverage=4)}},
            "funds",
            "add up to 3, and the account can hold 2;",
        ),
        ({"A": 0.5, "B": -0.1}, {"kind": "spot"}, "shape", "long only"),
        ({"A": 0.5, "B": 0.3}, {"risk": {"max_position_pct": 40}}, "max_position", "5000.00"),
        ({"A": 0.5, "B": -0.3}, {"risk": {"max_exposure_pct": 70}}, "max_exposure", "8000.00"),
    ],
)
def test_bad_weights_are_refused_whole(weights, settings, rule, words):
    steps = {0: lambda ctx: (ctx.target("A", weight=0.1), ctx.rebalance(weights))}
    played = play(two(), steps, **settings)
    verdict = played.results[0][1]
    assert (verdict.rule, words in verdict.reason, held(played)) == (rule, True, {"A": 10})


def test_targets_of_one_decision_are_added_up():
    played = play(two(), first(lambda ctx: [ctx.target(symbol, weight=0.7).rule for symbol in "AAB"]))
    assert played.results == [[None, None, "funds"]]


def test_a_halt_lets_a_target_reduce_and_no_more():
    steps = {
        0: lambda ctx: ctx.target(weight=1),
        2: lambda ctx: (ctx.target(weight=-1).rule, ctx.target(weight=0.5).rule),
    }
    played = play([100, 100, 80, 80], steps, risk={"drawdown_pct": 10})
    assert (played.results[1], held(played)) == (("halted", None), {"BTC": 50})


def test_a_leg_below_the_least_notional_does_not_hold_up_the_rest():
    played = play(two(), first(lambda ctx: ctx.rebalance({"A": 0.5, "B": 0.001})), risk={"min_notional_usd": 20})
    assert (held(played), played.field("order_cancelled", "reason")) == ({"A": 50}, ["min_notional"])


@pytest.mark.parametrize(
    "call",
    [
        lambda ctx: ctx.target(weight=1),
        lambda ctx: ctx.rebalance({}),
        lambda ctx: ctx.protect(),
        lambda ctx: ctx.buy(qty=1, tag="a"),
        lambda ctx: ctx.sell(qty=1, trail_pct=1),
    ],
)
def test_format_1_asks_for_a_new_run(call):
    (failure,) = play([100, 100], first(call), version=1, may_fail=True).of("decision_failed")
    assert "needs a new run" in failure.error


def test_a_reduction_that_the_open_turns_into_a_small_increase_is_not_traded():
    played = play(
        [100, 100, 102, 98],
        {0: lambda ctx: ctx.target(weight=0.5), 2: lambda ctx: ctx.target(weight=0.5)},
        risk={"min_notional_usd": 100},
    )
    assert held(played) == {"BTC": 50}


def test_a_decision_that_fails_leaves_no_trace_in_the_order_of_later_cancellations():
    def undone(ctx):
        ctx.cancel(ctx.orders[0])
        raise RuntimeError

    def cancelled(step):
        steps = {0: lambda ctx: ctx.buy(qty=50), 1: lambda ctx: ctx.target(qty=70), 2: step, 3: lambda ctx: ctx.close()}
        played = play(
            [(100, 100, 100, 100, 10)] * 2 + [(100, 100, 100, 100, 0)] * 3, steps, max_volume_pct=10.0, may_fail=True
        )
        return played.field("order_cancelled", "order_id")

    assert cancelled(undone) == cancelled(None) == [1, 2]
