"""Estimates, the confirmation, the run's cap and the daily budget."""

import asyncio
from decimal import Decimal

import pytest

import backtape
from backtape.adapters.model.scripts import calls
from backtape.adapters.model.stand_in import Failure, StandIn
from backtape.adapters.specs import load_spec, with_settings
from backtape.service.lifecycle.create import prepare, store_run
from backtape.service.runner.execute import execute
from backtape.service.session import open_session
from backtape.service.spend import budgets
from backtape.service.spend.usage import model_usages
from backtape.service.store.registry import new_owner
from support.cli import cli
from support.skills import billed, run_skill, settled, spec_of, steps

# Each call costs $1, and could cost no more.
A_DOLLAR = {"usd_per_million_input": 0.0, "usd_per_million_output": 10_000.0, "max_output_tokens": 100}
UNPRICED = {"usd_per_million_input": None, "usd_per_million_output": None}
TEN = [100] * 10


def dollar_reply(request):
    return billed(prompt_tokens=500, completion_tokens=100)


def test_the_cap_pauses_before_it_is_passed_and_a_higher_one_goes_on_without_paying_again():
    with StandIn(dollar_reply) as stand_in:
        paused = settled(backtape.run, spec_of(stand_in.model(**A_DOLLAR, max_usd=3.5), TEN), yes=True)
        assert (paused.status, paused.metrics["total_ai_cost_usd"], len(stand_in.requests)) == ("paused", 3, 3)
        assert f"backtape resume {paused.run_id} --set model.max_usd=" in paused.error
        assert (cli("resume", paused.run_id).code, len(stand_in.requests)) == (1, 3)
        resumed = cli("resume", paused.run_id, "--set", "model.max_usd=10", "--json")
        assert (resumed.code, resumed.json["metrics"]["total_ai_cost_usd"], len(stand_in.requests)) == (0, 10, 10)
        assert resumed.json["digest"] == backtape.run(spec_of(stand_in.model(**A_DOLLAR), TEN), yes=True).digest


def test_the_cap_stops_a_tool_loop_in_the_middle_of_a_decision():
    looping = billed(calls("get_bars"), prompt_tokens=500, completion_tokens=100)
    ran = run_skill(lambda request: looping, model=A_DOLLAR | {"max_usd": 2}, skill={"max_steps": 100})
    assert (ran.result.status, len(ran.requests)) == ("paused", 2)
    assert [line["outcome"] for line in cli("audit", ran.result.run_id, "--json").json] == ["unfinished"]
    assert backtape.audit(ran.result.run_id, "2030-01-01").outcome == "unfinished"


@pytest.mark.parametrize(
    ("reply", "model", "requests", "words"),
    [
        (billed(cost=0.4), UNPRICED, 2, "has spent $0.80"),
        (billed(prompt_tokens=5, completion_tokens=5), UNPRICED, 1, "is unknown, so no budget can be kept"),
        (billed(cost=0, is_byok=True, cost_details={"upstream_inference_cost": 1.1}), UNPRICED, 1, "has spent $1.10"),
        (billed(), A_DOLLAR, 1, "has spent $1.00"),
    ],
)
def test_a_cap_holds_when_the_price_or_the_usage_is_unknown(reply, model, requests, words):
    with StandIn(lambda request: reply) as stand_in:
        paused = settled(backtape.run, spec_of(stand_in.model(**model, max_usd=1), TEN), yes=True)
        again = settled(backtape.resume, paused.run_id)
    assert (paused.status, again.status, len(stand_in.requests)) == ("paused", "paused", requests)
    assert words in paused.error


@pytest.mark.parametrize("limit", ["max_usd", "daily"])
def test_each_retry_after_a_time_out_is_reserved_for(limit, home, monkeypatch):
    monkeypatch.setattr("backtape.adapters.model.chat.wait_s", lambda *_: 0)
    cap = {"max_usd": 2.5} if limit == "max_usd" else {}
    backtape.set_budget(None if cap else 2.5)
    with StandIn(lambda request: Failure(200, delay_s=60)) as stand_in:
        paused = settled(backtape.run, spec_of(stand_in.model(**A_DOLLAR, **cap, timeout=0.05)), yes=True)
    assert (paused.status, backtape.budget().spent_usd) == ("paused", 2)
    assert "has spent $2.00" in paused.error


async def six_at_once(ctx):
    await asyncio.gather(*(ctx.model(str(number)) for number in range(6)))


@pytest.mark.parametrize("limit", ["max_usd", "daily"])
@pytest.mark.parametrize(("model", "cost", "made"), [(A_DOLLAR, 1, 2), (A_DOLLAR, 0.125, 12), (UNPRICED, 1, 2)])
def test_gathered_calls_share_a_limit_and_wait_for_room_under_it(limit, model, cost, made):
    cap = {"max_usd": 2.5} if limit == "max_usd" else {}
    backtape.set_budget(None if cap else backtape.budget().spent_usd + 2.5)
    try:
        ran = run_skill(
            lambda request: billed(cost=cost), model=model | cap, agent={"python": six_at_once}, prices=(1, 1)
        )
    finally:
        backtape.set_budget(None)
    assert (len(ran.requests), len(ran.of("model_call"))) == (made, made)
    assert ran.result.status == ("complete" if made == 12 else "paused")


def test_a_resumed_run_counts_calls_of_unknown_cost_as_it_did_when_it_made_them():
    dear_prompts = {"usd_per_million_input": 100.0, "usd_per_million_output": 0.0, "max_usd": 2}
    with StandIn(lambda request: billed()) as stand_in:
        paused = settled(backtape.run, spec_of(stand_in.model(**dear_prompts), TEN), yes=True)
        made = len(stand_in.requests)
        again = settled(backtape.resume, paused.run_id)
    assert (made > 1, len(stand_in.requests), again.error) == (True, made, paused.error)


async def test_a_users_daily_budget_holds_across_concurrent_runs(home):
    async def run_as(user, model):
        async with open_session() as session:
            state = await store_run(session.bus, prepare(load_spec(spec_of(model, TEN))), None, new_owner(), user)
            return (await execute(session, state)).state

    with StandIn(dollar_reply) as stand_in:
        model = stand_in.model(**A_DOLLAR)
        states = await asyncio.gather(*(run_as("ada", model) for _ in range(4)))
        assert ([state.status for state in states], len(stand_in.requests)) == (["paused"] * 4, 5)
        assert "ada has spent $5.00 of a daily budget of $5.00" in states[0].error
        assert (await run_as("owner", model)).status == "complete"
        assert cli("budget", "--user", "ada", "--set", "15", "--json").json["remaining_usd"] == 10
        assert backtape.resume(states[0].run_id).status == "complete"
    assert (backtape.budget().limit_usd, backtape.budget().spent_usd) == (None, 10)
    async with open_session() as session:
        (usage,) = await model_usages(session.bus)
    assert usage.calls == sum(usage.latency_counts) == usage.cost_usd == len(stand_in.requests)


def test_the_owners_budget_is_off_until_set_and_a_refused_call_costs_none_of_it(home):
    assert "no daily limit" in cli("budget").out
    backtape.set_budget(2.5)
    with StandIn(dollar_reply, failures=[Failure(400), Failure(401)]) as stand_in:
        run_id = settled(backtape.run, spec_of(stand_in.model(**A_DOLLAR), TEN), yes=True).run_id
        assert backtape.budget().spent_usd == 0
        assert "backtape budget --set" in settled(backtape.resume, run_id).error
        assert "$2.00" in cli("budget").out
        assert (cli("budget", "--set", "off").code, backtape.resume(run_id).status) == (0, "complete")
    assert [cli("budget", "--set", bad).code for bad in ("-1", "nan", "lots")] == [2, 2, 2]


async def test_spending_starts_again_at_midnight_utc(bus, monkeypatch):
    day_ms = 86_400_000
    monkeypatch.setattr(budgets, "now_ms", lambda: day_ms - 1)
    reservation = await budgets.reserve(bus, "ada", Decimal(5))
    with pytest.raises(budgets.BudgetSpentError):
        await budgets.require_budget(bus, "ada")
    monkeypatch.setattr(budgets, "now_ms", lambda: day_ms)
    await budgets.settle(bus, "ada", reservation, Decimal(2))
    monkeypatch.setattr(budgets, "now_ms", lambda: day_ms - 1)  # a machine whose clock is behind
    budget = await budgets.read_budget(bus, "ada")
    assert (budget.day, budget.spent_usd, budget.remaining_usd) == ("1970-01-02", 2, 3)


def test_an_estimate_calls_nothing_and_learns_from_earlier_runs():
    with StandIn(steps()) as stand_in:
        model = stand_in.model(name="estimated")

        def spec(bars=20, **changes):
            agent = {"skill": {"name": "idle", "thesis": "Wait.", "context": {"bars": bars}}, "every": "12h"}
            return spec_of(model, [100] * 120, agent=agent) | changes

        before = backtape.estimate(spec())
        assert (before.decisions, before.basis, stand_in.requests) == (10, "prompt_size", [])
        assert before.cost_usd == pytest.approx(10 * before.usd_per_decision, rel=1e-4)
        assert backtape.estimate(spec(bars=100)).cost_usd > before.cost_usd
        spent = backtape.run(spec()).metrics["total_ai_cost_usd"]
        after, longer = backtape.estimate(spec()), backtape.estimate(spec(bars=40))
        assert (after.basis, after.calls, after.cost_usd) == ("earlier_runs", 10, pytest.approx(spent, rel=0.01))
        assert after.seconds > 0
        assert longer.cost_usd == pytest.approx(backtape.run(spec(bars=40)).metrics["total_ai_cost_usd"], rel=0.05)
        both = backtape.estimate(spec(model=None, models=[model, stand_in.model(name="other", **UNPRICED)]))
        assert ([part.cost_usd for part in both.parts], both.cost_usd) == ([after.cost_usd, None], None)


def test_a_free_trial_under_a_dear_models_name_does_not_make_its_estimate_free():
    free = dict.fromkeys(UNPRICED, 0.0)
    with StandIn(steps()) as trial, StandIn() as other:
        backtape.run(spec_of(trial.model(name="gpt-4o", **free)))
        same, elsewhere = (backtape.estimate(spec_of(each.model(name="gpt-4o", **UNPRICED))) for each in (trial, other))
    assert (same.basis, elsewhere.basis) == ("earlier_runs", "prompt_size")
    assert 0 < same.cost_usd < elsewhere.cost_usd


@pytest.mark.parametrize(
    ("price", "more", "kept"),
    [(2.0, {}, None), (0.0, {}, 0), (0.0, {"model.base_url": "http://127.0.0.1:2/v1"}, None)],
)
def test_another_model_does_not_inherit_the_prices_or_the_cutoff(price, more, kept):
    told = dict.fromkeys(UNPRICED, price) | {"label": "old", "knowledge_cutoff": "2024-01-01"}
    spec = load_spec(spec_of({"name": "old", "base_url": "http://127.0.0.1:1/v1", **told}))
    new = with_settings(spec, {"model.name": "new"} | more).model
    assert (new.usd_per_million_input, new.usd_per_million_output) == (kept, kept)
    assert (new.title, new.knowledge_cutoff) == ("new", None)
    assert with_settings(spec, {"model.name": "old"}).model == spec.model
    given = {f"model.{name}": 3 for name in UNPRICED}
    assert with_settings(spec, given | {"model.name": "new"}).model.usd_per_million_input == 3


@pytest.mark.parametrize(("prices", "words"), [(A_DOLLAR, "estimated cost is $9.00"), (UNPRICED, "is unknown")])
def test_a_dear_or_unpriced_run_asks_first(prices, words):
    from backtape.api.run import new_run

    with StandIn(steps()) as stand_in:
        spec, questions = spec_of(stand_in.model(name="never-run", **prices)), []
        with pytest.raises(backtape.UnconfirmedCostError, match="--yes"):
            backtape.run(spec, run_id="unconfirmed")
        new_run(spec, None, lambda question: questions.append(question) or True)
    assert words in questions[0]
    assert (stand_in.requests, "unconfirmed" in [run.run_id for run in backtape.runs()]) == ([], False)
