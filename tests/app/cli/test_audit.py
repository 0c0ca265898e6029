import random

import pytest

import backtape
from backtape.adapters.model.scripts import calls, calls_each, says, step_of
from backtape.adapters.model.stand_in import Failure
from backtape.events.times import to_ms
from support.cli import cli
from support.skills import at, bars, run_skill, spec_of


class Dipper:
    def decide(self, ctx):
        if ctx.now.hour == 2:
            ctx.note("Looks cheap. \x1b[2J")
            ctx.buy(qty=1e6)
            ctx.buy(qty=2, stop_loss=95)
        elif ctx.now.hour == 5:
            ctx.buy(qty=1)
            raise ValueError("no idea")


@pytest.fixture(scope="module")
def dipped():
    return backtape.run(spec_of(None, (100, 100, 102, 104, 90, 90), agent={"python": Dipper}))


def test_with_no_option_it_lists_the_decisions(dipped):
    lines = cli("audit", dipped.run_id, "--json").json
    assert [(line["time"][11:16], line["outcome"]) for line in lines] == [("02:00", "refused"), ("05:00", "failed")]
    text = cli("audit", dipped.run_id).out
    assert ("ValueError: no idea" in text, "cost" in text, "\x1b" in text) == (True, False, False)


def test_a_decision_shows_what_was_seen_held_proposed_and_filled(dipped):
    text = cli("audit", dipped.run_id, "--at", "2025-01-06T02:59").out
    for words in (
        "at 2025-01-06T02:00:00Z: the agent acted",
        "equity 10,000.00, cash 10,000.00, no positions",
        "refused by funds",
        "Buy 2 BTC, stop-loss 95: accepted as order 1",
        "(market): buy 2 BTC at 102",
        "(stop_loss): sell 2 BTC at 90",
        "Looks cheap. \\x1b[2J",
    ):
        assert words in text
    seen = cli("audit", dipped.run_id, "--at", at(2), "--json").json["seen"]
    assert [bar[6] for bar in seen["bars"]["BTC"]] == [100, 100]


def test_a_silent_tick_is_a_hold_and_a_failure_is_not(dipped):
    held = cli("audit", dipped.run_id, "--at", at(4)).out
    for words in ("the agent held", "long 2 BTC from 102, unrealized +4.00", "stop_loss sell 2 BTC at 95"):
        assert words in held
    failed = cli("audit", dipped.run_id, "--at", at(5), "--json").json
    assert (failed["outcome"], failed["proposals"], failed["transcript"]) == ("failed", [], None)


def test_a_fill_or_an_order_leads_back_to_the_decision_behind_it(dipped):
    stopped_out = dipped.fills.iloc[-1]
    for option, value in (("--fill", stopped_out.seq), ("--order", stopped_out.order_id), ("--order", 1)):
        assert cli("audit", dipped.run_id, option, value, "--json").json["at"] == to_ms(at(2))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--at", "2020-01-01"), "its first is at 2025-01-06T01:00:00Z"),
        (("--at", "teatime"), "is not a time"),
        (("--fill", 1), "has no fill with seq 1"),
        (("--order", 99), "has no order 99"),
        (("--order", 1, "--fill", 1), "only one of"),
    ],
)
def test_a_bad_question_exits_2_with_the_remedy(dipped, options, words):
    done = cli("audit", dipped.run_id, *options)
    assert (done.code, words in done.err) == (2, True)


def test_a_skills_decision_shows_the_whole_prompt_each_step_the_verdict_and_the_cost():
    def script(request):
        looks = calls_each(("get_bars", {"count": 1}), reasoning="Check first.")
        return [looks, calls("propose_order", action="buy", qty=1e6), says("Too dear.")][step_of(request)]

    ran = run_skill(script, failures=[*[None] * 3, Failure(429, headers={"retry-after": "0"})])
    transcript = cli("audit", ran.result.run_id, "--at", at(2), "--json").json["transcript"]
    assert [each["text"] for each in transcript["prompt"]] == [each["content"] for each in ran.requests[3]["messages"]]
    assert transcript["verdicts"][0].startswith("action=buy qty=1000000.0: refused by funds")
    assert transcript["cost_usd"] == float(sum(call.cost_usd for call in ran.of("model_call")[3:6]))
    assert [step["prompt"] for step in transcript["steps"]] == [[], [], []]
    text = cli("audit", ran.result.run_id, "--at", at(2)).out
    for words in ("Buy low and sell high.", "retried after: HTTP 429", "reasoning: Check first.", "says: Too dear."):
        assert words in text
    assert "3 calls" in text
    costs = [line["cost_usd"] for line in cli("audit", ran.result.run_id, "--json").json]
    assert sum(costs) == pytest.approx(ran.result.metrics["total_ai_cost_usd"])


def chatty(ctx):
    ctx.note("asked")
    if ctx.random.random() < 0.5:
        close = ctx.bar().close
        ctx.signal(side="long", qty=1, take_profit=close + 3, stop_loss=close - 3, minutes=240)


@pytest.mark.parametrize("every", [None, "3h"])
def test_a_snapshot_knows_whether_the_agent_was_asked_across_gaps_signals_and_a_fork(every):
    rng = random.Random(7)
    table = bars([100 + rng.randint(-3, 3) for _ in range(36)]).drop([4, 5, 6, 20])
    agent = {"python": chatty, "every": every}
    parent = backtape.run(spec_of(None, market={"bars": {"BTC": table}}, agent=agent))
    fork = backtape.fork(parent.run_id, at(23), {"agent.every": "2h"})
    asked = {event.at for event in fork.events if event.type == "decision"}
    snapshots = [backtape.audit(fork.run_id, tick) for tick in fork.equity.index]
    assert {snapshot.at for snapshot in snapshots if snapshot.seen.asked} == asked
    assert 0 < len(asked) < len(snapshots)
    assert [snapshot.portfolio.equity for snapshot in snapshots] == pytest.approx(list(fork.equity.equity))
