"""protect, trails, percentages, stop-limits, reduce-only, expiry and tags. A seller's prices are mirrored about 100."""

from datetime import timedelta

import pytest

from backtape.events.ticks import CorporateAction
from support.harness import first, hour, mirrored, play

both_sides = pytest.mark.parametrize("side", ["buy", "sell"])
OTHER = {"buy": "sell", "sell": "buy"}


def order(side, qty=1, **terms):
    return lambda ctx: getattr(ctx, side)(qty=qty, **terms)


# Entered at 100 with a trail of 10%: a bar, the exit for a long and for a short, and whether the trade is ambiguous.
TRAILS = {
    "it follows the best price": ([(100, 120, 100, 119), (119, 119, 50, 50)], 108, 88, True),
    "it holds while the worst price is clear": ([(100, 105, 99, 104), (104, 104, 50, 50)], 94.5, 104.5, False),
    "it fires at the new level once the close has passed": ([(100, 120, 100, 105)], 108, 88, False),
    "the old level is tested first": ([(100, 120, 85, 115)], 90, 110, True),
    "with no new best there is no doubt": ([(100, 100, 85, 99)], 90, 110, False),
    "a gap fills at the open": ([100, 70], 70, 130, False),
}


@both_sides
@pytest.mark.parametrize("by_protect", [False, True], ids=["with the entry", "by protect"])
@pytest.mark.parametrize(("bars", "long_exit", "short_exit", "ambiguous"), TRAILS.values(), ids=TRAILS)
def test_trailing_stops(side, by_protect, bars, long_exit, short_exit, ambiguous):
    enter = (lambda ctx: (order(side)(ctx), ctx.protect(trail_pct=10))) if by_protect else order(side, trail_pct=10)
    (trade,) = play(mirrored(side, [97, *bars]), first(enter)).trades
    expected = long_exit if side == "buy" else short_exit
    assert (trade.exit_price, trade.exit_kind, trade.ambiguous) == (expected, "trailing_stop", ambiguous)


def test_a_later_trail_starts_from_the_last_close_and_its_moves_are_no_events():
    steps = {0: order("buy"), 2: lambda ctx: ctx.protect(trail_pct=10), 4: lambda ctx: ctx.orders[0].price}
    played = play([100, 100, (100, 150, 100, 110), (110, 115, 110, 115), (115, 120, 115, 120)], steps)
    assert (played.field("order_placed", "price"), played.results[2], played.of("order_changed")) == (
        [None, 99],
        108,
        [],
    )


def test_repeating_protect_never_loosens_a_trail():
    steps = {0: order("buy", trail_pct=10), **dict.fromkeys((1, 2, 3), lambda ctx: ctx.protect(trail_pct=10))}
    played = play([100, 100, (115, 120, 115, 115), 110, (110, 110, 100, 100)], steps)
    assert (played.fills[-1][2], played.field("order_cancelled", "reason")) == (108, ["replaced"])


def test_a_trail_is_restated_by_a_split():
    actions = [CorporateAction("BTC", hour(2), split=2)]
    played = play([100, 100, 50, (50, 50, 40, 40)], first(order("buy", trail_pct=10)), kind="spot", actions=actions)
    assert (played.fills[-1][2], played.field("fill", "qty")) == (45, [1, 2])


def test_a_trail_after_a_limit_entry_does_not_count_a_high_that_may_have_come_first():
    played = play([100, (100, 120, 97, 99), (99, 99, 80, 80)], first(order("buy", limit=98, trail_pct=10)))
    assert (played.fills[-1][2], played.field("fill", "ambiguous")) == (89.1, [True, False])


@pytest.mark.parametrize(("side", "levels"), [("buy", [198, 242]), ("sell", [198, 162])])
def test_percent_exits_are_measured_from_the_fill(side, levels):
    played = play([100, 200], first(order(side, stop_loss_pct=10, take_profit_pct=10)), slippage_bps=1000.0)
    assert played.field("order_placed", "price")[1:] == levels


@both_sides
def test_protect_covers_the_position_whatever_its_size_and_replaces_earlier_exits(side):
    levels = {name: mirrored(side, level) for name, level in {"stop_loss": 90, "take_profit": 120}.items()}
    steps = {0: order(side, 2, stop_loss=mirrored(side, 95)), 1: lambda ctx: ctx.protect(**levels), 2: order(side, 3)}
    played = play(mirrored(side, [100, 100, 94, 94, (94, 94, 80, 80)]), steps | {3: lambda ctx: ctx.orders[0].qty})
    assert (played.field("fill", "qty"), played.results[3]) == ([2, 3, 5], 5)
    assert played.field("order_cancelled", "reason") == ["replaced", "other_exit_filled"]


@pytest.mark.parametrize(
    "leave", [lambda ctx: ctx.protect(), lambda ctx: ctx.close(), lambda ctx: ctx.target(weight=-0.1)]
)
def test_protect_ends_when_it_is_removed_or_its_position_ends(leave):
    steps = {0: lambda ctx: (ctx.target(weight=0.1), ctx.protect(stop_loss=95, take_profit=110)), 1: leave}
    played = play([100, 100, 100, (100, 120, 80, 100)], steps)
    assert not {"stop_loss", "take_profit"} & set(played.field("fill", "kind")) and not played.engine.broker.orders


def test_protect_after_a_reversal_in_one_decision_guards_the_new_side():
    steps = {0: order("buy", trail_pct=5), 1: lambda ctx: (ctx.target(qty=-2), ctx.protect(trail_pct=5))}
    assert play([100, 100, 100, (100, 110, 100, 110)], steps).fills[-1] == (3, "buy", 105)


def test_a_take_profit_that_the_price_has_passed_takes_the_next_open():
    assert play([100, 100, 101], {0: order("buy"), 1: lambda ctx: ctx.protect(take_profit=99)}).fills[-1][2] == 101


@pytest.mark.parametrize(
    ("held", "exits", "words"),
    [
        (0, {"stop_loss": 95}, "no BTC position"),
        (1, {"stop_loss": 101}, "below the last close"),
        (-1, {"stop_loss": 99}, "above the last close"),
        (1, {"stop_loss": 95, "take_profit": 90}, "above the stop_loss"),
        (1, {"trail_pct": 100}, "below 100"),
    ],
)
def test_a_bad_protect_is_refused(held, exits, words):
    played = play([100] * 3, {0: lambda ctx: ctx.target(qty=held), 1: lambda ctx: ctx.protect(**exits)})
    assert words in played.results[1].reason


# A stop at 105 with a limit: the limit, the bars, and the fill with its liquidity and whether it is ambiguous.
STOP_LIMITS = {
    "it fills at its trigger": (106, [(100, 110, 99, 108)], [(105, "taker", False)]),
    "it takes an open within its limit": (107, [106], [(106, "taker", False)]),
    "a gap beyond its limit leaves it resting": (106, [110, 110], []),
    "until the price comes back": (106, [(110, 110, 104, 109)], [(106, "maker", False)]),
    "it is no limit before its trigger": (103, [(100, 104, 90, 95)], []),
    "a pull-back that the close has passed": (103, [(100, 106, 99, 101)], [(103, "maker", False)]),
    "a low that may have come first": (103, [(100, 106, 99, 105), (105, 105, 102, 102)], [(103, "maker", True)]),
}


@both_sides
@pytest.mark.parametrize(("limit", "bars", "fills"), STOP_LIMITS.values(), ids=STOP_LIMITS)
def test_stop_limits(side, limit, bars, fills):
    played = play(
        mirrored(side, [100, *bars]), first(order(side, stop=mirrored(side, 105), limit=mirrored(side, limit)))
    )
    assert [(mirrored(side, float(fill.price)), fill.liquidity, fill.ambiguous) for fill in played.of("fill")] == fills


@both_sides
def test_a_reduce_only_stop_never_opens_a_position(side):
    stop = order(OTHER[side], 5, stop=mirrored(side, 95), reduce_only=True)
    rows = mirrored(side, [100, 100, (100, 100, 90, 90)])
    assert play(rows, {0: order(side, 2), 1: stop}).field("fill", "qty") == [2, 2]
    assert (
        play(rows, {0: order(side, 2), 1: lambda ctx: (stop(ctx), ctx.close())}).field("fill", "kind") == ["market"] * 2
    )


@pytest.mark.parametrize(
    ("expires", "cancelled_at", "ambiguous"),
    [("2h", [hour(3)], []), (timedelta(minutes=90), [hour(3)], []), ("150m", [], [True]), ("3h", [], [False])],
)
def test_an_order_meets_only_the_bars_that_open_before_it_expires(expires, cancelled_at, ambiguous):
    played = play([100, 100, 100, (100, 100, 80, 80)], first(order("buy", limit=90, expires=expires)))
    assert (played.field("order_cancelled", "at"), played.field("fill", "ambiguous")) == (cancelled_at, ambiguous)


def test_an_order_expires_on_time_while_the_agent_sleeps():
    played = play([100] * 600, first(order("buy", limit=90, expires="200h")), every="2w", start=hour(0))
    assert played.field("order_cancelled", "at") == [played.field("order_placed", "at")[0] + hour(200) - hour(0)]


def test_a_tag_follows_an_order_into_its_exits_fills_and_trade():
    played = play([100, 100, (100, 100, 90, 90)], first(order("buy", stop_loss=95, tag="dip")))
    assert (played.field("fill", "tag"), played.trades[0].tag) == (["dip", "dip"], "dip")
