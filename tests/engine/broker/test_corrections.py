"""Ordinary inputs on which format 1 gave a wrong figure. A seller's prices are mirrored about 100."""

from decimal import Decimal

import pytest

from backtape.events.ticks import CorporateAction
from support.harness import first, hour, mirrored, play, sessions

both_sides = pytest.mark.parametrize("side", ["buy", "sell"])
OTHER = {"buy": "sell", "sell": "buy"}


def order(side, qty=1, **levels):
    levels = {name: mirrored(side, level) for name, level in levels.items()}
    return lambda ctx: getattr(ctx, side)(qty=qty, **levels)


def prices(side, played):
    return [mirrored(side, price) for _, _, price in played.fills]


@both_sides
@pytest.mark.parametrize(("per_day", "price"), [(1, 70), (3, 95)], ids=["at a session's open", "within a session"])
def test_a_resting_limit_gets_the_opening_auctions_price(side, per_day, price):
    market = sessions(mirrored(side, [100, 100, (70, 72, 68, 71)]), per_day) | {"kind": "margin"}
    assert prices(side, play(agent=first(order(side, limit=95)), **market)) == [price]


@both_sides
def test_so_does_a_take_profit(side):
    market = sessions(mirrored(side, [100, 100, 130])) | {"kind": "margin"}
    assert prices(side, play(agent=first(order(side, take_profit=110)), **market)) == [100, 130]


@both_sides
@pytest.mark.parametrize(("volume", "exit_price"), [(5, 60), (0, 100)], ids=["a halt", "a file with no volume"])
def test_a_flat_bar_without_volume_fills_nothing(side, volume, exit_price):
    rows = [(100, 100, 100, 100, volume)] * 2 + [(100, 100, 100, 100, 0)] * 2 + [(60, 60, 60, 60, volume)]
    played = play(mirrored(side, rows), {0: order(side), 2: lambda ctx: ctx.close()})
    assert prices(side, played) == [100, exit_price]


def test_volume_in_the_warm_up_counts_and_a_halt_fires_no_stop():
    rows = [100, (100, 100, 100, 100, 0), (120, 120, 120, 120, 0), (101, 102, 101, 101, 0)]
    assert play(rows, first(lambda ctx: (ctx.buy(qty=1, stop=110), ctx.buy(qty=2))), warmup=1).fills == [
        (3, "buy", 101)
    ]


@both_sides
@pytest.mark.parametrize("part", [1 / 3, 1 / 3 + 1e-12], ids=["leaving dust", "overshooting"])
def test_three_thirds_close_a_position(side, part):
    exits = lambda ctx: [order(OTHER[side], 100 * part, limit=200 - at)(ctx) for at in (101, 102, 103)]  # noqa: E731
    played = play(mirrored(side, [100, 100, (100, 104, 100, 104)]), {0: order(side, 100), 1: exits}, cash=1e5)
    assert (played.engine.broker.ledger.holdings, len(played.fills), len(played.trades)) == ({}, 4, 1)


def test_a_sale_on_spot_sells_what_is_left_and_ends_with_its_position():
    exits = lambda ctx: (ctx.sell(qty=45, limit=105), ctx.sell(qty=90, stop=95), ctx.sell(qty=9, limit=120))  # noqa: E731
    rows = [100, 100, (100, 106, 100, 104), (104, 104, 90, 90), 90, (90, 130, 90, 130)]
    played = play(rows, {0: order("buy", 90), 1: exits, 3: order("buy", 9)}, kind="spot")
    assert [(fill.side, fill.qty) for fill in played.of("fill")] == [
        ("buy", 90),
        ("sell", 45),
        ("sell", 45),
        ("buy", 9),
    ]
    assert played.field("order_cancelled", "reason") == ["position_closed"]


@pytest.mark.parametrize(("version", "accepted"), [(2, True), (1, False)])
def test_initial_margin_is_of_the_present_notional(version, accepted):
    played = play([100, 100, 50, 50], {0: order("buy", 50), 2: order("buy", 90)}, version=version)
    assert bool(played.results[1]) == accepted


@both_sides
def test_a_verdict_says_that_the_gate_made_the_order_reduce_only(side):
    steps = {0: order(side, 2), 1: order(OTHER[side], 1, stop=105)}
    plain, overruled = play([100] * 3, steps, risk={"min_notional_usd": 150}).results
    assert (plain.reduce_only, overruled.reduce_only, overruled.accepted) == (False, True, True)
    assert "reduce-only" in overruled.reason and "min_notional_usd" in overruled.reason


@pytest.mark.parametrize(("side", "cash"), [("buy", 9_800), ("sell", 10_200)])
def test_a_split_pays_the_part_of_a_lot_in_cash_and_rounds_orders_down(side, cash):
    trade = lambda ctx, qty, **levels: getattr(ctx, side)(qty=qty, **levels)  # noqa: E731
    far = 0.5 if side == "buy" else 2
    steps = {0: lambda ctx: trade(ctx, 250), 1: lambda ctx: (trade(ctx, 9), trade(ctx, 350, limit=far))}
    actions = [CorporateAction("BTC", hour(2), split=0.01)]
    played = play([1, 1, 100, 100], steps | {2: lambda ctx: ctx.orders}, kind="margin", lot=1.0, actions=actions)
    assert (abs(played.engine.broker.ledger.qty("BTC")), played.events[-1].cash, played.equity) == (2, cash, 10_000)
    assert played.field("order_cancelled", "reason") == ["split"]
    assert [(each.qty, each.price) for each in played.results[2]] == [(3, far * 100)]


def test_a_split_that_leaves_no_lot_ends_the_trade_and_its_exits():
    actions = [CorporateAction("BTC", hour(3), split=0.1)]
    steps = {0: order("buy", 5), 1: lambda ctx: ctx.protect(stop_loss=50)}
    played = play([100, 100, 110, 1_100], steps, kind="spot", lot=1.0, actions=actions)
    assert ([(trade.pnl_usd, trade.exit_kind) for trade in played.trades], played.equity) == ([(50, "split")], 10_050)
    assert not played.engine.broker.orders


def test_three_shares_make_one_in_a_split_of_one_for_three():
    actions = [CorporateAction("BTC", hour(2), split=1 / 3)]
    played = play([10, 10, 30], first(order("buy", 300)), kind="spot", lot=1.0, actions=actions)
    assert played.engine.broker.ledger.qty("BTC") == 100


@pytest.mark.parametrize(("side", "sign"), [("buy", 1), ("sell", -1)])
@pytest.mark.parametrize(("at", "paid"), [(1.5, [5]), (1, [])], ids=["inside the bar", "before it"])
def test_a_dividend_inside_a_bar_goes_to_the_position_after_the_open(side, sign, at, paid):
    actions = [CorporateAction("BTC", hour(at), dividend=5)]
    played = play([100, (100, 100, 95, 95)], first(order(side)), kind="margin", actions=actions)
    assert played.field("dividend", "amount") == [Decimal(sign * each) for each in paid]


@pytest.mark.parametrize(
    ("a", "b", "ambiguous"),
    [((100, 112, 88, 100), (100, 112, 88, 100), True), ((100, 100, 50, 100), (100, 101, 99, 100), False)],
    ids=["both at their worst", "one is enough"],
)
def test_a_liquidation_that_needs_several_symbols_at_their_worst_is_marked(a, b, ambiguous):
    hedge = first(lambda ctx: (ctx.buy("A", 450), ctx.sell("B", 450)))
    played = play({"A": [100, 100, a], "B": [100, 100, b]}, hedge, leverage=10.0)
    assert played.field("fill", "ambiguous")[2:] == [ambiguous] * 2


@both_sides
@pytest.mark.parametrize(("exits", "ambiguous"), [({}, 0), ({"take_profit": 105}, 1)], ids=["same fills", "others"])
def test_orders_on_both_sides_are_marked_only_if_their_order_matters(side, exits, ambiguous):
    def add(ctx):
        order(side, limit=97)(ctx)
        if exits:
            ctx.protect(take_profit=mirrored(side, 105))
        else:
            order(side, stop=104)(ctx)

    played = play(mirrored(side, [100, 100, (100, 106, 96, 100)]), {0: order(side), 1: add})
    assert (len(played.fills), played.metrics["ambiguous_fills"]) == (3, ambiguous)
