import random

import pytest

from backtape.events.calls import ToolCall
from backtape.events.run import DecisionFailed
from backtape.projections.decisions import decisions_of
from backtape.projections.snapshot import decision_behind
from support.harness import hour, play


def test_each_decision_has_its_verdicts_and_what_followed():
    def fail(ctx):
        raise ValueError("no")

    steps = {
        0: lambda ctx: ctx.buy(qty=1, stop_loss=95),
        1: lambda ctx: ctx.buy(notional=1e9),
        2: lambda ctx: ctx.note("Waiting."),
        3: fail,
    }
    acted, refused, held, failed = decisions_of(play([100] * 5 + [(100, 100, 90, 90)], steps, may_fail=True).events)
    assert [each.outcome for each in (acted, refused, held, failed)] == ["acted", "refused", "hold", "failed"]
    assert acted.verdicts[0].action == "Buy 1 BTC, stop-loss 95"
    assert [(fill.kind, fill.price) for fill in acted.followed] == [("market", 100), ("stop_loss", 95)]
    assert (refused.verdicts[0].action, refused.verdicts[0].rule) == ("Buy $1,000,000,000.00 of BTC", "funds")
    assert held.notes == ("Waiting.",)


def test_a_cancellation_follows_both_the_order_and_the_decision_that_cancelled_it():
    placed, cancelled = decisions_of(
        play([100] * 4, {0: lambda ctx: ctx.buy(qty=1, limit=50), 2: lambda ctx: ctx.cancel()}).events
    )
    assert [event.at for event in placed.followed] == [event.at for event in cancelled.followed] == [hour(3)]


def test_a_model_call_with_no_words_is_a_hold_until_the_log_ends_inside_one():
    first, second = (ToolCall(at=hour(count), name="get_bars", arguments={}, result=[]) for count in (1, 2))
    assert [record.outcome for record in decisions_of([first, second])] == ["hold", "unfinished"]
    assert [record.outcome for record in decisions_of([first, DecisionFailed(at=hour(1), error="no")])] == ["failed"]


def test_an_action_with_no_real_number_can_still_be_described():
    (record,) = decisions_of(play([100] * 2, {0: lambda ctx: ctx.buy(qty=float("nan"), limit=float("inf"))}).events)
    assert (record.verdicts[0].action, record.verdicts[0].rule) == ("Buy nan BTC, limit inf", "shape")


@pytest.mark.parametrize("seed", range(5))
def test_every_fill_leads_to_the_decision_that_the_audit_command_finds(seed):
    chance = random.Random(seed)
    closes = [100 * (1 + chance.uniform(-0.08, 0.08)) for _ in range(150)]

    def trade(ctx):
        close, roll = ctx.bar().close, chance.random()
        if roll < 0.15:
            ctx.signal("BTC", side="long", qty=1, take_profit=close * 1.03, stop_loss=close * 0.97, minutes=180)
        elif roll < 0.3:
            ctx.sell(qty=1, stop_loss=close * 1.03, take_profit=close * 0.97)
        elif roll < 0.35:
            ctx.buy(notional=ctx.equity * 9)
        elif roll < 0.5:
            ctx.close()

    played = play(closes, trade, leverage=10)
    found = {order_id: record.at for record in decisions_of(played.events) for order_id in record.orders}
    orders = played.field("fill", "order_id")
    assert orders
    assert [found[order_id] for order_id in orders] == [decision_behind(played.events, order_id) for order_id in orders]
