"""A decision is all or nothing, and a failure is never shown as a hold."""

import asyncio
import sys

import pytest
from msgspec.structs import replace

from backtape.events.run import RunExtended, RunForked
from support.harness import first, hour, play


def types(played):
    return [event.type for event in played.events[2:-1]]


def test_a_silent_hold_leaves_no_event():
    played = play([100] * 5)
    assert (types(played), played.events[-1].decisions) == ([], 5)


def test_a_note_alone_is_a_decision():
    assert play([100], first(lambda ctx: ctx.note("waiting \ud800"))).field("decision", "notes") == [
        ("waiting \\ud800",)
    ]


def test_the_agent_sees_each_verdict_and_its_order_at_once():
    def step(ctx):
        return ctx.buy(qty=1, limit=90), ctx.buy(qty=-1), ctx.orders("BTC"), ctx.position()

    played = play([100], first(step))
    accepted, refused, (order,), position = played.results[0]
    assert accepted and not refused and not position
    assert (order.order_id, order.side, order.kind, order.price * 1.0) == (accepted.order_id, "buy", "limit", 90)
    assert types(played) == ["decision", "order_placed", "action_rejected"]
    assert (played.metrics["total_proposed_actions"], played.metrics["total_accepted_actions"]) == (2, 1)


def test_when_the_agent_raises_all_that_it_did_is_dropped_and_the_run_goes_on():
    def fail(ctx):
        ctx.cancel(), ctx.buy("A", 50), ctx.note("so far so good")
        ctx.signal("B", "long", 1, take_profit=110, stop_loss=90, minutes=60)
        raise KeyError("oops")

    steps = {0: lambda ctx: ctx.buy("A", 1, limit=95), 1: fail, 2: lambda ctx: (ctx.buy("B", 99), len(ctx.orders))}
    played = play({"A": [100, 100, 100, 90], "B": [100] * 4}, steps, may_fail=True)
    assert played.field("decision_failed", "error") == ["KeyError: 'oops'"]
    assert (played.field("decision", "at"), played.of("signal_scheduled")) == ([hour(1), hour(3)], [])
    assert (played.results[-1][0].order_id, played.results[-1][1]) == (2, 2)
    assert played.field("fill", "order_id")[0] == 1


def test_failures_in_a_row_are_counted_afresh_after_a_success():
    def fail(ctx):
        sys.exit("no")

    played = play([100] * 6, dict.fromkeys((0, 1, 2, 4, 5), fail), may_fail=True)
    assert (played.engine.failures_in_a_row, played.metrics["failed_decisions"]) == (2, 5)


def test_an_interrupt_is_not_the_agents_failure():
    def interrupt(ctx):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        play([100], interrupt, may_fail=True)


def test_a_failures_text_is_the_same_on_every_machine():
    def fail(ctx):
        raise OSError(f"{object()} cannot read /srv/someone/model.bin from https://user:secret@example.com/x")

    (error,) = play([100], fail, may_fail=True).field("decision_failed", "error")
    assert error == "OSError: <object object at 0x> cannot read model.bin from <url>"


@pytest.mark.parametrize(
    "mistake", [lambda ctx: ctx.buy(1), lambda ctx: ctx.buy(qty="1"), lambda ctx: ctx.buy(qty=True)]
)
def test_an_argument_of_the_wrong_type_fails_the_decision(mistake):
    assert play([100], mistake, may_fail=True).field("decision_failed", "error")[0].startswith("TypeError")


def test_a_runaway_loop_is_cut_short():
    def loop(ctx):
        while True:
            ctx.buy(qty=0)

    assert "loop that does not end" in play([100], loop, may_fail=True).field("decision_failed", "error")[0]


def test_decide_may_be_async():
    class Waits:
        async def decide(self, ctx):
            await asyncio.sleep(0)
            ctx.buy(qty=1)

    assert play([100, 101], Waits()).fills == [(1, "buy", 101)]


def test_the_contexts_randomness_repeats():
    draws = [play([100] * 3, lambda ctx: ctx.random.random()).results for _ in range(2)]
    assert draws[0] == draws[1] and len(set(draws[0])) == 3


def test_a_forks_terms_apply_from_the_next_tick():
    def dearer(config):
        return [RunForked(at=hour(2), config=replace(config, broker=replace(config.broker, taker_bps=100.0)))]

    assert play([100] * 4, lambda ctx: ctx.buy(qty=1), turns=dearer).field("fill", "fee") == [0, 1, 1]


def test_an_extended_run_completes_twice_and_keeps_its_orders():
    played = play([100, 100, 110], first(lambda ctx: ctx.buy(qty=1)), turns=[RunExtended(at=hour(1))])
    assert [(event.ticks, event.equity) for event in played.of("run_completed")] == [(1, 10_000), (3, 10_010)]
