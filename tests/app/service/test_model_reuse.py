"""`model.reuse`: a request that another of the user's runs has made is answered from that run's log."""

import asyncio
from itertools import count

import backtape
from backtape.adapters.model.scripts import says
from backtape.adapters.model.stand_in import Failure, StandIn
from backtape.adapters.specs import load_spec
from backtape.service.lifecycle.create import prepare, store_run
from backtape.service.runner.execute import execute
from backtape.service.session import open_session
from backtape.service.store.registry import new_owner
from support.skills import Ran, assert_replays, billed, settled, spec_of

A_DOLLAR = {"usd_per_million_input": 0.0, "usd_per_million_output": 10_000.0, "max_output_tokens": 100}


def never_the_same():
    numbers = count()
    return lambda request: billed(says(str(next(numbers))), prompt_tokens=500, completion_tokens=100)


async def asks_twice(ctx):
    ctx.note([(await ctx.model("Up or down?")).text for _ in range(2)])


def run(stand_in, prices=(1, 1), **model):
    spec = spec_of(stand_in.model(**A_DOLLAR, **model), prices, agent={"python": asks_twice})
    return Ran(settled(backtape.run, spec, yes=True), [])


def notes(ran):
    return [decision.notes[0] for decision in ran.of("decision")]


def test_earlier_replies_are_reused_in_their_order_at_their_first_cost_and_outside_any_budget():
    with StandIn(never_the_same(), failures=[None] * 5 + [Failure(402)]) as stand_in:
        first, spent = run(stand_in), backtape.budget().spent_usd
        again = run(stand_in, reuse=True, max_usd=0)
        assert (notes(again), len(stand_in.requests)) == (notes(first), 4)
        assert (again.result.metrics["total_ai_cost_usd"], backtape.budget().spent_usd) == (4, spent)
        assert "$4.0000 of the cost was paid there" in again.warning("4 model calls took the reply of another run")
        longer = run(stand_in, (1, 1, 1), reuse=True, max_usd=2)
        assert notes(Ran(backtape.resume(longer.result.run_id), [])) == [*notes(first), "['4', '5']"]
        assert notes(run(stand_in))[0] == "['6', '7']"
    assert_replays(again.result)


def test_nothing_comes_from_another_request_address_or_failure_or_from_a_removed_run():
    with StandIn(never_the_same(), failures=[Failure(400)]) as stand_in, StandIn(never_the_same()) as elsewhere:
        first = run(stand_in)
        assert notes(run(stand_in, reuse=True, temperature=1))[0] == "['2', '3']"
        assert not run(elsewhere, reuse=True).warning("another run")
        again = run(stand_in, reuse=True)
        assert notes(again) == ["['0', '1']", "['6', '7']"]
        for ran in (first, again):
            backtape.remove(ran.result.run_id)
        assert not run(stand_in, reuse=True).warning("another run")


async def test_runs_at_the_same_time_pay_once_for_each_user():
    async def run_as(user, model):
        async with open_session() as session:
            state = await store_run(session.bus, prepare(load_spec(spec_of(model))), None, new_owner(), user)
            return (await execute(session, state)).state

    with StandIn(never_the_same(), delay_s=0.03) as stand_in:
        model = stand_in.model(reuse=True)
        states = await asyncio.gather(*(run_as(user, model) for user in ("first", "first", "first", "second")))
    assert ([state.status for state in states], len(stand_in.requests)) == (["complete"] * 4, 6)
    async with open_session() as session:
        assert await session.bus.state.items("asking") == {}
