"""Chosen decisions, made again from their recorded state."""

import json
from pathlib import Path

import pytest

import backtape
from backtape.adapters.model.scripts import calls, calls_each, says, step_of
from backtape.adapters.model.stand_in import StandIn
from support.cli import cli
from support.gateway import gateway_agent
from support.projects import write_project
from support.skills import SKILL, at, spec_of
from support.stored_runs import on_bus

KEPT = Path(__file__).parents[2] / "kept" / "format-1"
PRICES = (100, 110, 120, 130, 140)
BOLD = {"agent.skill": SKILL | {"strategy": "Be bold."}}

COUNTER = """
class Agent:
    def __init__(self, step=1):
        self.step, self.count = step, 0

    def decide(self, ctx):
        self.count += self.step
        if ctx.now.hour % 2:
            ctx.note(f"holding {ctx.position().qty}, drew {ctx.random.random()}")
            ctx.buy(qty=self.count)
"""

TALKER = """
import pathlib
class Agent:
    def __init__(self, word="say"):
        self.word, self.heard = word, []

    async def decide(self, ctx):
        await ctx.record("mark", lambda: pathlib.Path(MARKS).open("a").write("x"))
        self.heard.append((await ctx.model(f"{self.word} after {self.heard}")).text)
        ctx.buy(qty=int(self.heard[-1]))
"""


def trader(request):
    if step_of(request):
        return says("Done.")
    qty = 1_000 if "Be bold" in request["messages"][0]["content"] else 1
    note = ("save_note", {"key": "seen", "text": request["messages"][1]["content"][:30]})
    return calls_each(note, ("propose_order", {"action": "buy", "qty": qty, "reason": f"Buying {qty}."}))


def counting():
    numbers = iter(range(1, 100))
    return lambda _request: says(str(next(numbers)))


def quantities(ask):
    return [float(answer.actions[0].qty) for answer in ask.answers]


@pytest.mark.parametrize("blind", [False, True])
def test_a_skill_is_told_just_what_it_was_and_pays_only_for_those_decisions(blind):
    with StandIn(trader) as stand_in:
        run = backtape.run(spec_of(stand_in.model(blind=blind, reuse=True), PRICES), yes=True)
        recorded, spent = list(stand_in.requests), backtape.budget().spent_usd
        same = backtape.ask(run, [at(4), at(2)], times=2)
        assert stand_in.requests[len(recorded) :] == recorded[2:4] * 2 + recorded[6:8] * 2
        assert backtape.budget().spent_usd == pytest.approx(spent + same.cost_usd) and same.cost_usd > 0
        bold = backtape.ask(run, at(4), BOLD)
        assert stand_in.requests[-2]["messages"][1] == recorded[6]["messages"][1]
    assert [(each.time[11:13], each.repetition, each.changed) for each in same.answers] == [
        (hour, repetition, False) for hour in ("02", "04") for repetition in (1, 2)
    ]
    assert all(each.transcript == each.recorded.transcript for each in same.answers)
    [answer] = bold.answers
    assert (answer.changed, answer.verdicts[0].rule, answer.recorded.outcome) == (True, "funds", "acted")
    assert backtape.asks(run) == [same, bold]
    assert backtape.status(run.run_id).digest == run.digest


def test_its_log_is_marked_unlisted_and_removed_with_the_run(home):
    with StandIn(trader) as stand_in:
        run_id = backtape.run(spec_of(stand_in.model(), PRICES), yes=True).run_id
        shown = cli("ask", run_id, "--at", at(1), at(2), "--at", at(3), "--set", "model.temperature=1", "--json").json
        first, second = shown["ask_id"], backtape.ask(run_id, at(1), BOLD).ask_id
    assert [(each["actions"][0]["qty"], each["changed"]) for each in shown["answers"]] == [("1", False)] * 3
    log = on_bus(lambda bus: bus.log.read(first))
    assert log.provenance.origin == "ask"
    assert {json.loads(line)["type"] for line in log.lines} == {"run_started", "model_call", "tool_call", "decision"}
    assert [each["run_id"] for each in cli("runs", "--json").json] == [run_id]
    assert "Buying 1000." in cli("ask", run_id).out
    assert cli("verify", "--all").code == 0
    for command in (["resume"], ["replay"], ["export", home / "ask.backtape"], ["rerun"]):
        assert "is not a run" in cli(command[0], first, *command[1:]).err
    cli("reclaim")
    assert cli("verify", second).code == cli("rm", first).code == 0
    assert [each.ask_id for each in backtape.asks(run_id)] == [second]
    assert cli("rm", run_id).code == 0
    assert on_bus(lambda bus: bus.log.sizes()) == {}


def test_a_rule_has_its_own_state_and_the_recorded_account(tmp_path):
    run = backtape.run(write_project(tmp_path, COUNTER))
    times = [f"2025-01-01T0{hour}:00:00Z" for hour in (3, 4, 5)]
    same = backtape.ask(run, times, times=2)
    assert [each.outcome for each in same.answers[::2]] == ["acted", "hold", "acted"]
    assert all(each.notes == each.recorded.notes and not each.changed for each in same.answers) and not same.warnings
    doubled = backtape.ask(run, times[::2], {"agent.params.step": 2})
    assert (quantities(doubled), doubled.answers[1].notes) == ([6, 10], same.answers[-1].notes)
    assert "built afresh" in doubled.warnings[0]
    failed = backtape.ask(run, times[0], {"agent.params.step": "x"}).answers[0]
    assert failed.changed and "agent.py, line 7" in failed.error
    fork = backtape.fork(run.run_id, times[1], {"agent.params.step": 3})
    assert quantities(backtape.ask(fork, times[::2])) == [3, 15]


def test_an_agent_that_does_not_repeat_itself_is_pointed_out(tmp_path):
    dice = "import random\nclass Agent:\n    def decide(self, ctx): ctx.buy(qty=0.1 + random.SystemRandom().random())"
    asked = backtape.ask(backtape.run(write_project(tmp_path, dice)), "2025-01-01T03:00:00Z")
    assert "did not propose what the log holds at 2025-01-01T01:00:00Z" in asked.warnings[0]


def test_a_python_agent_catches_up_on_recorded_calls(tmp_path):
    marks = tmp_path / "marks"
    (tmp_path / "talker.py").write_text(f"MARKS = {str(marks)!r}\n{TALKER}")
    with StandIn(counting()) as stand_in:
        run = backtape.run(spec_of(stand_in.model(), PRICES, agent={"python": f"{tmp_path}/talker.py:Agent"}), yes=True)
        asked = backtape.ask(run, [at(2), at(3)], {"agent.params.word": "tell", "model.temperature": 0.5}, times=2)
    prompts = [request["messages"][0]["content"] for request in stand_in.requests[5:]]
    assert prompts == ["tell after ['1']"] * 2 + ["tell after ['1', '2']"] * 2
    assert (quantities(asked), len(marks.read_text()), stand_in.requests[-1]["temperature"]) == ([6, 7, 8, 9], 9, 0.5)


def test_so_does_an_agent_with_its_own_client_and_threads(tmp_path):
    methods = """
    heard = ()

    def decide(self, ctx):
        with ThreadPoolExecutor(2) as pool:
            self.heard = list(pool.map(self.ask, [f"{side} {len(self.heard)} {self.heard}" for side in ("up", "down")]))
        ctx.note(str(self.heard))
    """
    with StandIn(lambda request: says(request["messages"][0]["content"][:6])) as stand_in:
        run = backtape.run(spec_of(stand_in.model(), agent=gateway_agent(tmp_path, methods)), yes=True)
        [answer] = backtape.ask(run, at(3), {"model.name": "other"}, yes=True).answers
    prompts = [request["messages"][0]["content"] for request in stand_in.requests]
    assert (sorted(prompts[6:]), answer.notes) == (sorted(prompts[4:6]), answer.recorded.notes)
    assert [request["model"] for request in stand_in.requests[6:]] == ["other"] * 2


def test_a_skill_can_be_asked_where_a_rule_decided(tmp_path):
    run = backtape.run(write_project(tmp_path))
    with StandIn(lambda request: says("Done.") if step_of(request) else calls("get_portfolio")) as stand_in:
        asked = backtape.ask(run, "2025-01-01T02:00:00Z", {"agent.skill": SKILL, "model": stand_in.model()})
    assert (len(stand_in.requests), asked.answers[0].outcome, asked.answers[0].changed) == (2, "hold", True)
    assert "starts with no notes" in asked.warnings[0]


def test_cost_is_confirmed_and_capped_over_all_answers():
    with StandIn(lambda _request: says("Holding.")) as stand_in:
        run = backtape.run(spec_of(stand_in.model(max_output_tokens=10)), yes=True)
        dear = {"model.usd_per_million_input": 1_000, "model.usd_per_million_output": 0}
        with pytest.raises(backtape.InputError, match=r"estimated cost is \$\d.*for 50 decisions"):
            backtape.ask(run, at(2), dear, times=50)
        assert (len(stand_in.requests), backtape.asks(run)) == (3, [])
        with pytest.raises(backtape.AskUnfinishedError, match=r"cap with --set model\.max_usd=USD") as stopped:
            backtape.ask(run, at(2), dear | {"model.max_usd": 20}, times=50, yes=True)
    cut = stopped.value.ask
    assert 0 < len(cut.answers) == len(stand_in.requests) - 3 < 50 and cut.cost_usd <= 20


def test_an_imported_skill_of_format_1_needs_consent_and_is_told_what_it_was():
    run_id = backtape.import_run(KEPT / "skill.backtape", run_id="ask-of-format-1").run_id
    time = cli("audit", run_id, "--json").json[-1]["time"]
    with StandIn(lambda _request: says("Holding.")) as stand_in:
        settings = {"model.base_url": stand_in.model().base_url}
        with pytest.raises(backtape.InputError, match="If you trust whoever made it"):
            backtape.ask(run_id, time, settings)
        [answer] = backtape.ask(run_id, time, settings, yes=True).answers
    assert answer.transcript.prompt == answer.recorded.transcript.prompt


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--at", "2025-01-01T03:00"], "Nearest: 2025-01-01T02:00:00Z and 2025-01-01T04:00:00Z."),
        (["--at", "2026-01-01"], "Nearest: 2025-01-01T10:00:00Z."),
        (["--at", "2025-01-01T02:00", "--set", "broker.taker_bps=1"], "backtape recost"),
        (["--at", "2025-01-01T02:00", "--set", "agent.every=1h"], "cannot change agent.every"),
        (["--at", "2025-01-01T02:00", "--times", "0"], "from 1 to"),
        (["--times", "2"], "needs the time of a decision"),
    ],
)
def test_a_mistake_is_named_and_stores_nothing(tmp_path, arguments, words):
    run = backtape.run(write_project(tmp_path), settings={"agent.every": "2h"})
    refused = cli("ask", run.run_id, *arguments)
    assert (refused.code, words in refused.err, backtape.asks(run)) == (2, True, []), refused.err
