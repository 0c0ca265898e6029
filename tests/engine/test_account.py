"""What an agent is told of its account."""

from datetime import timedelta

import msgspec
import pytest

from backtape import OpenOrder, Position
from backtape.events.times import to_datetime
from support.harness import first, hour, play, rate


def test_fills_are_those_since_the_last_decision():
    steps = {0: lambda ctx: ctx.buy(qty=2, stop_loss=95, tag="a")} | dict.fromkeys((1, 2), lambda ctx: ctx.fills)
    played = play([100] * 4 + [(100, 100, 90, 90)] + [90] * 4, steps, every="3h")
    assert [(each.kind, each.qty, each.price, each.tag) for each in played.results[1]] == [
        ("market", 2, 100, "a"),
        ("stop_loss", 2, 95, "a"),
    ]
    assert played.results[2] == []


def test_trades_are_the_closed_ones_of_the_report():
    def step(ctx):
        ctx.target(qty=-1 if ctx.position().qty > 0 else 1)
        return ctx.trades

    played = play([100, 100, 110, 105, 120], step, taker_bps=10.0, funding=[rate(2.5, 0.01)])
    assert [len(each) for each in played.results] == [0, 0, 1, 2, 3]
    assert played.results[-1] == played.trades[:3]


def test_a_signals_trade_says_what_ended_it():
    steps = {0: lambda ctx: ctx.signal(side="long", qty=1, take_profit=105, stop_loss=90, minutes=600)}
    played = play([100, 100, 110, 110], steps | {1: lambda ctx: ctx.trades}, signals={"vwap_bars": 1})
    assert [trade.exit_kind for trade in (*played.results[1], *played.trades)] == ["take_profit"] * 2


@pytest.mark.parametrize(
    ("qty", "pnl", "weight", "level"), [(100, 1_000, 5.5, 9_000 / 95), (-100, 1_000, -4.5, 11_000 / 105)]
)
def test_a_position_has_the_figures_of_its_tick(qty, pnl, weight, level):
    steps = {0: lambda ctx: ctx.target(qty=qty), 2: lambda ctx: ctx.position()}
    rows = [100, 100, 100 + qty / 10, 100]
    position = play(rows, steps, cash=1_000.0, leverage=10.0, maintenance_margin=0.05).results[1]
    assert (position.opened_at, position.opened_time, position.age) == (
        hour(1),
        to_datetime(hour(1)),
        timedelta(hours=2),
    )
    assert (position.unrealized_pnl, position.weight, position.liquidation_price) == pytest.approx((pnl, weight, level))


def test_adding_keeps_a_positions_age_and_reversing_does_not():
    played = play(
        [100] * 5, lambda ctx: (ctx.position().opened_at, ctx.target(qty={0: 1, 1: 2}.get(ctx.position().qty, -1)))[0]
    )
    assert played.results[:4] == [None, hour(1), hour(1), hour(3)]


def test_what_cannot_be_liquidated_has_no_such_price():
    for kind in ("spot", "perp"):
        steps = {0: lambda ctx: ctx.buy(qty=1), 1: lambda ctx: ctx.position().liquidation_price}
        assert play([100] * 2, steps, kind=kind).results[1] is None


@pytest.mark.parametrize("side", ["buy", "sell"])
@pytest.mark.parametrize(
    "terms",
    [{}, {"taker_bps": 10.0, "slippage_bps": 5.0}, {"min_fee": 9.0, "fee_per_unit": 0.01}, {"margin": "isolated"}],
)
def test_buying_power_is_what_the_gate_lets_through(side, terms):
    def step(ctx):
        trade = getattr(ctx, side)
        trade(notional=1_500, limit=50 if side == "buy" else 150)
        power = ctx.buying_power
        return power, bool(trade(notional=power * 1.001)), bool(trade(notional=power))

    power, more, that = play([100], first(step), leverage=2.0, **terms).results[0]
    assert (power, more, that) == (pytest.approx(18_500, rel=0.004), False, True)


def test_later_attributes_stay_out_of_the_text_equality_and_json_that_old_agents_logged():
    steps = {
        0: lambda ctx: (ctx.buy(qty=1), ctx.buy(qty=1, limit=9, tag="a")),
        1: lambda ctx: (ctx.position(), ctx.orders[0]),
    }
    seen = play([100, 100], steps).results[1]
    plain = Position("BTC", 1.0, 100.0), OpenOrder(2, "BTC", "buy", "limit", 1.0, 9.0, None, None, hour(1))
    assert (seen, repr(seen), msgspec.json.encode(seen)) == (plain, repr(plain), msgspec.json.encode(plain))
    assert seen[1].tag == "a"
