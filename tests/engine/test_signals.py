"""Every path of a signal. Cases are written for a long, and mirrored about 100 for a short.

Unless stated: proposed at a close of 100, with a take-profit at 110, a stop at 95 and a life of ten hourly bars.
"""

from math import nan

import pytest

from backtape.events.run import RunStopping
from backtape.events.ticks import CorporateAction
from support.harness import first, hour, mirrored, play

both_sides = pytest.mark.parametrize("side", ["long", "short"])
RANGE = {"trigger": "range"}


def proposal(side="long", symbol=None, qty=1, minutes=600, **levels):
    levels = {name: mirrored(side, level) for name, level in ({"take_profit": 110, "stop_loss": 95} | levels).items()}
    return lambda ctx: ctx.signal(symbol, side, qty, minutes=minutes, **levels)


def life(side, bars, signals, **given):
    """The signal's events after it was scheduled, as (bar, what, price for a long)."""
    played = play([100, *mirrored(side, bars)], first(proposal(side, **given)), signals=signals)
    assert len(played.of("signal_scheduled")) == 1
    return [
        (
            (event.at - hour(1)) // (hour(1) - hour(0)),
            getattr(event, "reason", "opened"),
            mirrored(side, getattr(event, "price", None)),
        )
        for event in played.events
        if event.type in ("signal_opened", "signal_closed", "signal_cancelled")
    ]


OPENED = (1, "opened", 100)
BY_VWAP = {
    "opens at the next open": (1, [102], [(1, "opened", 102)]),
    "take-profit at the open after": (1, [100, 110, 108], [OPENED, (3, "take_profit", 108)]),
    "stop at the open after": (1, [100, 95, 97], [OPENED, (3, "stop_loss", 97)]),
    "from the entry bar on": (1, [(100, 100, 90, 92), 93], [OPENED, (2, "stop_loss", 93)]),
    "a wick is not enough": (1, [100, (100, 112, 94, 100), 100], [OPENED]),
    "the mean takes in earlier bars": (2, [100, 114, 114, 113], [OPENED, (4, "take_profit", 113)]),
    "and bars before the entry": (5, [(100, 118, 100, 118), 100], [OPENED]),
    "volume weighs": (2, [100, (112, 112, 112, 112, 9), 111], [OPENED, (3, "take_profit", 111)]),
    "a bar without volume weighs nothing": (2, [100, (130, 130, 130, 130, 0), 100], [OPENED]),
    "no volume at all: the mean close": (
        2,
        [(100, 110, 80, 110, 0), (110, 110, 80, 110, 0), 109],
        [OPENED, (3, "take_profit", 109)],
    ),
    "the lifetime runs from the fill": (
        1,
        [None, None] + [100] * 10 + [103],
        [(3, "opened", 100), (13, "time_expired", 103)],
    ),
    "the lifetime ends in a gap": (1, [100] + [None] * 12 + [101, 102], [OPENED, (15, "time_expired", 102)]),
    "the take-profit comes before the lifetime": (1, [100] * 9 + [111, 112], [OPENED, (11, "take_profit", 112)]),
    "so does the stop": (1, [100] * 9 + [94, 93], [OPENED, (11, "stop_loss", 93)]),
    "an exit that is due at the last close never fills": (1, [100, 120], [OPENED]),
}


@both_sides
@pytest.mark.parametrize(("vwap_bars", "bars", "expected"), BY_VWAP.values(), ids=BY_VWAP)
def test_by_vwap(side, vwap_bars, bars, expected):
    assert life(side, bars, {"vwap_bars": vwap_bars}) == expected


BY_RANGE = {
    "take-profit": ([100, (100, 111, 99, 100)], [OPENED, (2, "take_profit", 110)]),
    "stop": ([100, (100, 101, 95, 100)], [OPENED, (2, "stop_loss", 95)]),
    "stop in the entry bar": ([(100, 101, 94, 100)], [OPENED, (1, "stop_loss", 95)]),
    "stop in a gap": ([100, 90], [OPENED, (2, "stop_loss", 90)]),
    "both in one bar": ([100, (100, 120, 90, 115)], [OPENED, (2, "stop_loss", 95)]),
    "lifetime": ([100] * 10 + [(103, 120, 90, 100)], [OPENED, (11, "time_expired", 103)]),
    "still open": ([100, 101], [OPENED]),
}


@both_sides
@pytest.mark.parametrize(("bars", "expected"), BY_RANGE.values(), ids=BY_RANGE)
def test_by_range(side, bars, expected):
    assert life(side, bars, RANGE) == expected


DIP = (100, 100, 97, 99)
SCHEDULED = {
    "fills at a better price": (98, [100, DIP], [(2, "opened", 98)]),
    "fills on a breakout": (103, [100, (100, 104, 100, 104)], [(2, "opened", 103)]),
    "a touch does not fill it": (97, [DIP], []),
    "fills in the last bar of its wait": (98, [100, 100, DIP], [(3, "opened", 98)]),
    "is cancelled after its wait": (98, [100, 100, 100, DIP], [(3, "await_expired", None)]),
    "does not fill after a gap that outlasts its wait": (98, [100, None, None, DIP], [(4, "await_expired", None)]),
    "is cancelled at the stop": (103, [(100, 101, 95, 100), 104], [(1, "stop_reached", None)]),
    "entry and stop in one bar": (98, [(100, 100, 94, 100), 100], [(1, "opened", 98), (1, "stop_loss", 95)]),
    "the same on a breakout": (103, [(100, 109, 94, 109), 109], [(1, "opened", 103), (1, "stop_loss", 95)]),
    "entry and stop in one gap": (98, [100, 90], [(2, "opened", 98), (2, "stop_loss", 90)]),
    "lives from the close of the bar that filled it": (
        98,
        [DIP] + [100] * 11,
        [(1, "opened", 98), (12, "time_expired", 100)],
    ),
}


@both_sides
@pytest.mark.parametrize("trigger", ["vwap", "range"])
@pytest.mark.parametrize(("entry", "bars", "expected"), SCHEDULED.values(), ids=SCHEDULED)
def test_with_an_entry_price(side, trigger, entry, bars, expected):
    assert life(side, bars, {"trigger": trigger, "await_minutes": 180}, entry=entry) == expected


@both_sides
def test_after_its_entry_bar_a_scheduled_signal_goes_by_the_vwap_alone(side):
    assert life(side, [DIP, (100, 100, 94, 100), 100], {}, entry=98) == [(1, "opened", 98)]


@both_sides
@pytest.mark.parametrize(
    ("given", "bounds", "rule"),
    [
        ({"take_profit": 99}, {}, "shape"),
        ({"stop_loss": 101}, {}, "shape"),
        ({"entry": 94}, {}, "shape"),
        ({"entry": 111}, {}, "shape"),
        ({"minutes": 0}, {}, "shape"),
        ({"take_profit": nan}, {}, "shape"),
        ({"qty": nan, "symbol": "nowhere"}, {}, "shape"),
        ({"symbol": "nowhere"}, {}, "symbol"),
        ({"qty": 500}, {}, "funds"),
        ({}, {"min_take_profit_pct": 10.1}, "signal_distance"),
        ({}, {"max_take_profit_pct": 9.9}, "signal_distance"),
        ({}, {"min_stop_loss_pct": 5.1}, "signal_distance"),
        ({}, {"max_stop_loss_pct": 4.9}, "signal_distance"),
        ({"entry": 96}, {"min_stop_loss_pct": 2}, "signal_distance"),
        ({}, {"min_minutes": 601}, "signal_lifetime"),
        ({}, {"max_minutes": 599}, "signal_lifetime"),
        ({}, {"min_take_profit_pct": 10, "max_stop_loss_pct": 5, "max_minutes": 600}, None),
    ],
)
def test_refusals(side, given, bounds, rule):
    played = play([100, 100], first(proposal(side, **given)), signals=bounds)
    assert (played.results[0].rule, len(played.fills)) == (rule, rule is None)
    assert rule is None or played.results[0].reason


def test_a_side_must_be_long_or_short():
    assert "'long' or 'short'" in play([100], first(proposal("buy"))).results[0].reason


def test_a_signal_has_its_symbol_to_itself():
    def step(ctx):
        ctx.buy("B", 1, limit=50)
        return [proposal(symbol="A")(ctx), proposal(symbol="A")(ctx), ctx.buy("A", 1), proposal(symbol="B")(ctx)]

    verdicts = play({"A": [100], "B": [100]}, first(step)).results[0]
    assert [verdict.rule for verdict in verdicts] == [None, "signal_busy", "signal_busy", "signal_busy"]


def test_the_agent_is_not_asked_while_every_symbol_has_a_signal():
    steps = {0: proposal(symbol="A", minutes=300), 2: proposal(symbol="B", minutes=6_000)}
    played = play({"A": [100] * 8, "B": [100] * 8}, steps)
    assert played.agent.asked_at == [hour(at) for at in (1, 2, 3, 7, 8)]


@pytest.mark.parametrize("signals", [{}, RANGE])
def test_the_agent_can_end_a_signal_but_not_strip_its_exits(signals):
    steps = {0: proposal(symbol="A"), 1: lambda ctx: ctx.cancel(), 2: lambda ctx: (len(ctx.orders), ctx.close("A"))}
    played = play({"A": [100] * 4, "B": [100] * 4}, steps, signals=signals)
    assert (played.results[2][0], played.field("signal_closed", "reason")) == (2 if signals else 0, ["closed_by_agent"])


def test_the_agent_can_withdraw_a_scheduled_signal():
    steps = {0: proposal(symbol="A", entry=98), 1: lambda ctx: ctx.cancel("A")}
    played = play({"A": [100, 100, 97], "B": [100] * 3}, steps, signals={"await_minutes": 600})
    assert (played.fills, played.field("signal_cancelled", "reason")) == ([], ["agent"])


def test_an_entry_that_cannot_be_paid_for_cancels_the_signal():
    assert play([100, 101], first(proposal(qty=100))).field("signal_cancelled", "reason") == ["funds"]


def test_a_liquidation_closes_the_signal():
    played = play([100, 100, (100, 100, 90, 100)], first(proposal(qty=2_000)), leverage=20.0)
    assert played.field("signal_closed", "reason") == ["liquidated"]


@pytest.mark.parametrize("signals", [{"vwap_bars": 2}, RANGE])
def test_a_split_moves_the_levels_with_the_price(signals):
    split = [CorporateAction("BTC", hour(2), split=2)]
    played = play([100, 100, 50, 50, 56, 56, 56], first(proposal()), signals=signals, actions=split)
    assert played.field("signal_closed", "reason") == ["take_profit"]


def test_a_graceful_stop_lets_open_signals_finish_and_enters_nothing():
    def step(ctx):
        proposal(symbol="A", minutes=300)(ctx), proposal(symbol="B", entry=98)(ctx)

    bars = {"A": [100] * 20, "B": [100, 100] + [97] * 18, "C": [100] * 20}
    played = play(bars, first(step), signals={"await_minutes": 600}, turns=[RunStopping(at=hour(2))])
    assert played.field("signal_cancelled", "reason") == ["run_stopping"]
    assert played.field("signal_closed", "at") == played.field("run_completed", "at") == [hour(7)]
    assert (played.agent.asked_at, played.metrics["total_ticks"]) == ([hour(1), hour(2)], 7)
