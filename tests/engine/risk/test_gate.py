"""The risk rules and their order. The account has 10,000, and both symbols close at 100."""

import decimal
from decimal import Decimal
from math import inf, nan

import numpy as np
import pytest

from support.harness import first, hour, play

FLAT = {"A": [100] * 3, "B": [100] * 3}


def rules(*orders, bars=FLAT, before=None, **settings):
    """The rule that refused each order of one decision. A negative quantity sells."""

    def place(ctx, symbol, qty, levels=None):
        return (ctx.buy if qty > 0 else ctx.sell)(symbol, abs(qty), **levels or {}).rule

    steps = {0: lambda ctx: before and place(ctx, *before), 1: lambda ctx: [place(ctx, *order) for order in orders]}
    return play(bars, steps, **settings).results[1]


@pytest.mark.parametrize(
    "order",
    [
        *({"qty": qty} for qty in (0, -1, nan, inf, -inf, 1e30, 1e13, 1e-30, 10**5000, Decimal("sNaN"), np.nan)),
        *({"qty": 1, name: nan} for name in ("limit", "stop", "take_profit", "stop_loss", "leverage")),
        {},
        {"notional": -5},
        {"qty": 1, "notional": 100},
        {"qty": 1, "limit": 0},
        {"qty": 1e17, "limit": 1e-9},
        {"qty": 1, "limit": 99, "stop": 101, "stop_loss": 100},
        *({"qty": 1, name: bad} for name in ("stop_loss_pct", "trail_pct") for bad in (nan, 0, -1, 100)),
        {"qty": 1, "take_profit": 110, "take_profit_pct": 5},
        {"qty": 1, "reduce_only": True},
        {"qty": 1, "expires": "soon"},
        {"qty": 1, "expires": "0h"},
        {"qty": 1, "tag": "x" * 201},
        {"qty": 1, "take_profit": 100},
        {"qty": 1, "stop_loss": 100},
        {"qty": 1, "limit": 90, "stop_loss": 95},
        {"qty": 1, "leverage": 0.5},
        {"qty": 1, "leverage": 80},
    ],
    ids=lambda order: "-".join(order),
)
def test_a_misshapen_order_is_refused_on_the_record(order):
    played = play([100, 100], first(lambda ctx: ctx.buy(**order)), risk={"check_funds": False})
    (verdict,) = played.results
    assert not verdict and verdict.rule == "shape"
    assert [(event.rule, event.reason) for event in played.of("action_rejected")] == [("shape", verdict.reason)]
    assert (played.fills, played.metrics["rejections_by_rule"]) == ([], {"shape": 1})


@pytest.mark.parametrize("qty", [2, 2.0, Decimal("2.00"), np.float32(2), np.int64(2)])
def test_any_kind_of_number_gives_the_same_bytes(qty):
    logs = [play([100, 100], first(lambda ctx, each=each: ctx.buy(qty=each))).lines for each in (qty, 2)]
    assert logs[0] == logs[1]


def test_an_agents_decimal_context_changes_nothing():
    def careless(ctx):
        decimal.getcontext().prec = 2
        decimal.getcontext().rounding = decimal.ROUND_UP
        ctx.buy(notional=1_234.5)

    expected = play([101.7, 103.3, 99.1], lambda ctx: ctx.buy(notional=1_234.5), taker_bps=4.5).lines
    with decimal.localcontext():
        assert play([101.7, 103.3, 99.1], careless, taker_bps=4.5).lines == expected


def test_an_unknown_symbol_is_refused_with_the_nearest_known_one():
    (verdict,) = play([100], first(lambda ctx: ctx.buy("BTCC", 1))).results
    assert (verdict.rule, verdict.reason) == ("symbol", "'BTCC' is not in this run's data. Did you mean 'BTC'?")


def test_a_symbol_cannot_be_traded_before_its_first_bar():
    assert rules(("B", 1), bars={"A": [100] * 3, "B": [None, None, 100]}) == ["symbol"]


def test_there_must_be_something_to_close_or_cancel():
    verdicts = play([100], first(lambda ctx: [ctx.close(), ctx.cancel(7), ctx.cancel()])).results[0]
    assert [verdict.rule for verdict in verdicts] == ["shape", "shape", None]


CAPS = {
    "no cap is set by default": ({}, [("A", 100)], [None]),
    "min_notional": ({"min_notional_usd": 100}, [("A", 0.99), ("A", 1)], ["min_notional", None]),
    "max_position": ({"max_position_pct": 20}, [("A", 20), ("B", -20), ("A", 0.01)], [None, None, "max_position"]),
    "max_position with a resting order": (
        {"max_position_pct": 20},
        [("A", 15, {"limit": 90}), ("A", -20, {"limit": 110}), ("A", 6)],
        [None, None, "max_position"],
    ),
    "max_exposure is gross": (
        {"max_exposure_pct": 50},
        [("A", 30), ("B", -21), ("B", -20)],
        [None, "max_exposure", None],
    ),
    "max_leverage of an order": (
        {"max_leverage": 3},
        [("A", 1, {"leverage": 4}), ("A", 1, {"leverage": 3})],
        ["max_leverage", None],
    ),
    "max_leverage of the account": ({"max_leverage": 3}, [("A", 301, {"leverage": 3})], ["max_leverage"]),
    "funds": ({}, [("A", 100.01), ("A", 60), ("B", -41), ("B", -40)], ["funds", None, "funds", None]),
    "funds with leverage": ({}, [("A", 501, {"leverage": 5}), ("A", 500, {"leverage": 5})], ["funds", None]),
    "funds held by a resting order": ({}, [("A", 100, {"limit": 90}), ("B", 11), ("B", 10)], [None, "funds", None]),
    "funds for a limit far through the market": ({}, [("A", -101, {"limit": 1})], ["funds"]),
    "funds left to the fill": ({"check_funds": False}, [("A", 500)], [None]),
}


@pytest.mark.parametrize(("risk", "orders", "refusals"), CAPS.values(), ids=CAPS)
def test_caps(risk, orders, refusals):
    assert rules(*orders, risk=risk) == refusals


def test_funds_must_cover_the_fee_too():
    assert rules(("A", 100), ("A", 99.9), taker_bps=4.5) == ["funds", None]


def test_a_cancelled_order_frees_its_funds_within_the_decision():
    def step(ctx):
        return [ctx.buy(qty=100, limit=99), ctx.buy(qty=50), ctx.cancel(), ctx.buy(qty=50)]

    assert [verdict.rule for verdict in play([100], first(step)).results[0]] == [None, "funds", None, None]


def test_a_reversal_needs_funds_for_the_new_side_only():
    assert rules(("A", -201), ("A", -200), before=("A", 100)) == ["funds", None]


LOSING = {"A": [100, (100, 100, 80, 80), 80], "B": [100] * 3}
ORDERED = {
    "halted": {"drawdown_pct": 1},
    "min_notional": {"min_notional_usd": 1e6},
    "max_position": {"max_position_pct": 100},
    "max_exposure": {"max_exposure_pct": 100},
    "max_leverage": {"max_leverage": 1},
    "funds": {"check_funds": True},
}


@pytest.mark.parametrize("start", range(len(ORDERED)), ids=ORDERED)
def test_the_first_rule_that_refuses_is_named(start):
    risk = {key: value for rule in list(ORDERED.values())[start:] for key, value in rule.items()}
    bars = {"A": [1e6, (1e6, 1e6, 8e5, 8e5)], "B": [100] * 2}
    orders = [("nowhere", nan), ("nowhere", 9_999), ("B", 9_999)]
    assert rules(*orders, before=("A", 1), bars=bars, cash=1e6, risk=risk) == ["shape", "symbol", list(ORDERED)[start]]


@pytest.mark.parametrize("levels", [{}, {"limit": 120}, {"stop": 70}])
def test_no_cap_or_halt_blocks_an_order_that_only_reduces(levels):
    risk = {"drawdown_pct": 1, "min_notional_usd": 5_000, "max_position_pct": 100, "max_leverage": 1}
    orders = [("A", -101, levels), ("A", -1, levels)]
    assert rules(*orders, before=("A", 100), bars=LOSING, risk=risk) == ["halted", None]


@pytest.mark.parametrize("levels", [{}, {"stop": 70}])
def test_an_order_let_through_to_reduce_cannot_open_a_position(levels):
    steps = {0: lambda ctx: ctx.buy(qty=10, stop_loss=75), 1: lambda ctx: ctx.sell(qty=10, **levels)}
    played = play([100, (100, 100, 80, 80), 60], steps, risk={"drawdown_pct": 1})
    assert played.field("fill", "kind") == ["market", "stop_loss"]


def halts(closes, **risk):
    """Holds 100 units from 100, and tries to add to them at every close."""

    def step(ctx):
        return ctx.buy(qty=1e-9 if ctx.position() else 100, leverage=2).rule == "halted"

    played = play([100, 100, *closes], step, risk=risk)
    return [index for index, halted in enumerate(played.results) if halted], played


def test_a_daily_loss_halts_entries_through_the_midnight_close():
    halted, played = halts([96, 94] + [99] * 22, daily_loss_pct=5)
    assert halted == list(range(3, 24))
    assert [(event.at, event.until) for event in played.of("halted")] == [(hour(4), hour(24))]


def test_each_days_loss_is_measured_from_the_last_close_of_the_day_before():
    assert halts([120] + [96] * 21 + [92, 91], daily_loss_pct=5)[0] == [25]


def test_a_drawdown_is_measured_from_the_peak_and_halts_for_good():
    halted, played = halts([120, 109, 107] + [130] * 30, drawdown_pct=10)
    assert halted == list(range(4, 35))
    assert played.field("halted", "until") == [None]
