import shutil

import pandas as pd
import pytest

import backtape
from backtape.adapters.model.stand_in import Failure, StandIn
from backtape.events.calls import Call
from backtape.events.run import ActionRejected, Fill, RunForked
from backtape.events.times import to_iso, to_ms
from support.cli import cli
from support.manual import blocks_of
from support.projects import write_project
from support.stored_runs import state_of, wait_for_ticks

AT = "2024-01-02T12:00:00Z"


def fills_of(result):
    return [(each.at, each.side, each.qty, each.price, each.fee) for each in result.events if isinstance(each, Fill)]


def split(result, at=AT):
    shared = [event for event in result.events if event.at <= to_ms(at) and not isinstance(event, RunForked)]
    return shared, [event for event in result.events if event.at > to_ms(at)]


@pytest.mark.parametrize("at", ["2024-01-01T00:00:00Z", AT, "2024-01-02T12:02:30Z", "2024-01-04T23:55:00Z"])
def test_a_fork_that_changes_nothing_trades_as_its_parent_did(short, at):
    fork = backtape.fork(short.run_id, at)
    assert (fills_of(fork), fork.metrics) == (fills_of(short), short.metrics)
    assert backtape.diff(short.run_id, fork.run_id).first_differing_decision is None


def test_new_fees_apply_only_after_the_fork(short, run_id):
    made = cli("fork", short.run_id, "--at", AT, "--set", "broker.taker_bps=50", "--id", run_id, "--json").json
    fork = backtape.load(run_id)
    assert (made["run_id"], made["status"], made["digest"]) == (run_id, "complete", fork.digest)
    shared, later = split(fork)
    assert (shared, fork.warnings) == (split(short)[0], short.warnings)
    taken = [event for event in later if isinstance(event, Fill) and event.liquidity == "taker"]
    assert {round(float(fill.fee / fill.qty / fill.price) * 10_000, 3) for fill in taken} == {50}
    assert fork.metrics["final_equity_usd"] == pytest.approx(float(fork.events[-1].equity))


def test_a_fork_of_the_demo_still_says_that_its_data_is_synthetic():
    demo = cli("demo", "--json").json
    assert backtape.fork(demo["run_id"], AT).info.labels["data"] == "synthetic"


def test_a_new_risk_cap_applies_only_after_the_fork(short):
    fork = backtape.fork(short.run_id, AT, {"risk.max_position_pct": 1})
    refused = [event for event in fork.events if isinstance(event, ActionRejected)]
    assert {event.rule for event in refused} == {"max_position"} and refused[0].at > to_ms(AT)


def test_a_fork_with_other_parameters_stands_alone(short_spec, short):
    parent = backtape.run(short_spec)
    fork = backtape.fork(parent.run_id, AT, {"agent.params.period": 7})
    backtape.remove(parent.run_id)
    assert split(fork)[0] == split(short)[0]
    assert fills_of(fork) != fills_of(short)
    assert any(f"Busy was built afresh at the fork, {AT}" in warning for warning in fork.warnings)
    for check in (backtape.verify, backtape.replay, lambda run_id: backtape.replay(run_id, agent=True)):
        assert check(fork.run_id).digest == fork.digest
    assert backtape.fork(short.run_id, AT, {"agent.params.period": 7}).digest == fork.digest


def test_a_fork_takes_another_agent_and_can_be_forked_again(short, tmp_path):
    agent = f"{write_project(tmp_path).with_name('agent.py')}:Agent"
    fork = backtape.fork(short.run_id, AT, {"agent.python": agent, "agent.params.qty": 0.01})
    assert (fork.info.agent, float(fills_of(fork)[-1][2])) == ("Agent", 0.01)
    before = backtape.fork(fork.run_id, "2024-01-02T06:00", {})
    after = backtape.fork(fork.run_id, "2024-01-03", {"agent.params.qty": 0.02})
    assert (fills_of(before), float(fills_of(after)[-1][2])) == (fills_of(short), 0.02)
    assert backtape.replay(after.run_id, agent=True).digest == after.digest


def test_a_killed_fork_resumes_and_an_unfinished_run_can_be_forked(start, short, run_id):
    command = start("fork", short.run_id, "--at", AT, "--set", "agent.params.period=7", "--id", run_id, CRAWL_FROM=600)
    reached = wait_for_ticks(command, run_id, 600).through_at
    command.kill()
    twin = backtape.fork(run_id, reached)
    with pytest.raises(backtape.InputError, match="cannot be forked at"):
        backtape.fork(run_id, "2024-01-04T12:00")
    resumed = backtape.resume(run_id)
    assert resumed.digest == backtape.fork(short.run_id, AT, {"agent.params.period": 7}).digest
    assert fills_of(twin) == fills_of(resumed)


def test_a_decision_that_is_half_made_is_no_part_of_a_forks_history(project, run_id):
    agent = {"skill": {"name": "trend", "strategy": "Follow the trend."}, "every": "1d"}
    market = {"bars": str(project / "synthetic-bars.csv"), "end": "2024-01-04"}
    with StandIn() as stand_in:
        stand_in.failures.extend([None, Failure(401)])
        with pytest.raises(backtape.RunUnfinishedError):
            backtape.run({"market": market, "agent": agent, "model": stand_in.model()}, run_id=run_id, yes=True)
    last = backtape.load(run_id).events[-1]
    assert isinstance(last, Call)
    with pytest.raises(backtape.InputError, match=f"before {to_iso(last.at)}"):
        backtape.fork(run_id, last.at)


@pytest.mark.parametrize(
    ("at", "setting", "words"),
    [
        ("2023-12-31", "broker.taker_bps=1", "from 2024-01-01T00:00:00Z and before 2024-01-05T00:00:00Z"),
        ("2024-01-05", "broker.taker_bps=1", "cannot be forked at"),
        ("noon", "broker.taker_bps=1", "is not a time"),
        (AT, "broker.cash=5", "part of the history"),
        (AT, "market.kind=spot", "part of the history"),
        (AT, "broker.taker_pbs=1", "Did you mean 'taker_bps'"),
        (AT, "broker.taker_bps=-1", "broker.taker_bps"),
        (AT, "agent.params.perod=3", "Did you mean 'period'"),
        (AT, "agent.python=absent.py:Agent", "absent.py"),
        (AT, "fees", "KEY=VALUE"),
    ],
)
def test_a_bad_fork_is_refused_before_anything_is_made(short, run_id, at, setting, words):
    refused = cli("fork", short.run_id, "--at", at, "--set", setting, "--id", run_id)
    assert (refused.code, words in refused.err, state_of(run_id)) == (2, True, None), refused.err


def test_diff_shows_the_spec_changes_the_first_differing_decision_and_the_metrics(short):
    fork = backtape.fork(short.run_id, AT, {"agent.params.period": 7, "broker.maker_bps": 0})
    found = cli("diff", short.run_id, fork.run_id, "--json").json
    assert found["spec_changes"] == {"agent.params.period": {"a": None, "b": 7}, "broker.maker_bps": {"a": 1.5, "b": 0}}
    assert (found["identical"], found["same_ticks"]) == (False, True)
    # The fork is at tick 432, and the next multiple of 7 is 434: ten minutes later.
    first = found["first_differing_decision"]
    assert (to_iso(first["at"]), first["a"], len(first["b"]["actions"])) == ("2024-01-02T12:10:00Z", None, 1)
    assert found["metrics"]["sharpe"] == {"a": short.metrics["sharpe"], "b": fork.metrics["sharpe"]}
    text = cli("diff", short.run_id, fork.run_id).out
    assert all(words in text for words in ("broker.maker_bps", "at 2024-01-02T12:10:00Z", "no action", "Sharpe"))


def test_diff_does_not_take_a_shorter_run_for_a_differing_one(short, unbroken):
    found = backtape.diff(short.run_id, unbroken.run_id)
    assert (list(found.spec_changes), found.first_differing_decision) == (["market.end"], None)
    assert backtape.diff(short.run_id, short.run_id).identical


def test_an_extended_run_has_the_figures_of_one_that_ran_straight_through(short_spec, spec, unbroken, run_id):
    first = backtape.run(short_spec, run_id=run_id)
    backtape.extend(run_id, spec, {"market.end": "2024-01-20T07:55:00Z"})
    assert cli("extend", run_id, spec, "--json").json["metrics"] == unbroken.metrics
    extended = backtape.load(run_id)
    assert extended.events[: first.info.events] == first.events
    assert (fills_of(extended), extended.warnings) == (fills_of(unbroken), unbroken.warnings)
    assert extended.equity.equals(unbroken.equity)
    assert backtape.diff(run_id, unbroken.run_id).same_ticks
    assert backtape.replay(run_id, agent=True).digest == extended.digest


def test_a_killed_extension_resumes_without_the_files(start, project, short_spec, write_spec, run_id, tmp_path):
    longer = write_spec(market="end = 2024-01-06")
    copy = shutil.copytree(project, tmp_path / "copy")
    backtape.run(short_spec, run_id=run_id)
    command = start("extend", run_id, copy / longer.name, CRAWL_FROM=1_200)
    wait_for_ticks(command, run_id, 1_200)
    command.kill()
    shutil.rmtree(copy)
    with pytest.raises(backtape.ConflictError, match="Resume it first"):
        backtape.extend(run_id, longer)
    assert backtape.resume(run_id).digest == backtape.extend(backtape.run(short_spec).run_id, longer).digest


@pytest.fixture
def bars(project):
    return pd.read_csv(project / "synthetic-bars.csv")[:2_000]


@pytest.mark.parametrize(
    ("market", "words"),
    [
        (lambda bars: {"SYNTH": bars[:1_152]}, "no bar after that"),
        (lambda bars: {"OTHER": bars}, "the same symbols"),
        (lambda bars: {"SYNTH": bars.assign(**bars[["open", "high", "low", "close"]] / 2)}, "restated"),
        (lambda bars: {"SYNTH": bars[1_152::12]}, "bars of the same length"),
    ],
)
def test_data_that_does_not_continue_the_run_is_refused(short, bars, market, words):
    with pytest.raises(backtape.InputError, match=words):
        backtape.extend(short.run_id, {"market": {"bars": market(bars)}})
    assert (state_of(short.run_id).status, state_of(short.run_id).digest) == ("complete", short.digest)


def test_extending_with_the_spec_that_the_run_ended_at_says_to_move_its_end(short, short_spec):
    with pytest.raises(backtape.InputError, match=r"no bar after that.*move market\.end"):
        backtape.extend(short.run_id, short_spec)


def test_diff_notices_one_changed_bar(project, bars):
    agent, changed = {"python": f"{project}/busy_agent.py:Busy"}, bars[:20].copy()
    changed.loc[7, "volume"] += 1
    a, b = (backtape.run({"market": {"bars": {"SYNTH": each}}, "agent": agent}) for each in (bars[:20], changed))
    assert not backtape.diff(a.run_id, b.run_id).same_ticks


def test_extending_warns_of_a_gap_of_missing_funding_and_of_settings_that_it_ignores(short_spec, bars, run_id, capsys):
    backtape.run(short_spec, run_id=run_id)
    spec = {"market": {"bars": {"SYNTH": bars[1_500:]}}, "broker": {"taker_bps": 0}, "agent": {"python": object}}
    extended = backtape.extend(run_id, spec)
    warnings = " ".join(extended.warnings)
    assert "across a gap: no bar from 2024-01-05T00:00:00Z" in warnings and "no funding rates after" in warnings
    assert extended.config.broker.taker_bps == 4.5 and "broker.taker_bps" in capsys.readouterr().err


def test_a_dear_fork_or_extension_asks_first_and_calls_nothing(bars, run_id):
    def market(days):
        return {"bars": {"SYNTH": bars[: days * 288]}}

    agent = {"skill": {"name": "dear", "strategy": "Follow the trend."}, "every": "1d"}
    with StandIn() as stand_in:
        model = stand_in.model(usd_per_million_input=10_000, usd_per_million_output=10_000)
        backtape.run({"market": market(3), "agent": agent, "model": model}, run_id=run_id, yes=True)
        paid, before = len(stand_in.requests), state_of(run_id)
        with pytest.raises(backtape.UnconfirmedCostError, match="for 2 decisions"):
            backtape.fork(run_id, AT, run_id=f"{run_id}-fork")
        with pytest.raises(backtape.UnconfirmedCostError, match="for 3 decisions"):
            backtape.extend(run_id, {"market": market(6)})
        assert (len(stand_in.requests), state_of(run_id), state_of(f"{run_id}-fork")) == (paid, before, None)

        cheap = backtape.fork(run_id, AT, {"model.usd_per_million_input": 1, "model.usd_per_million_output": 1})
        assert cheap.info.labels["skill_version"] == before.labels["skill_version"]
        decisions = backtape.extend(run_id, {"market": market(6)}, yes=lambda question: True).metrics["total_decisions"]
        assert decisions == before.decisions + 3


def test_resume_fork_and_extend_can_be_queued(short_spec, spec, short, run_id, monkeypatch):
    monkeypatch.setenv("BACKTAPE_LAUNCHER", "none")
    assert cli("fork", short.run_id, "--at", AT, "--id", run_id, "--queue", "--json").json["status"] == "queued"
    assert backtape.cancel(run_id).status == "cancelled"
    assert cli("resume", run_id, "--queue", "--json").json["status"] == "queued"
    assert backtape.resume(run_id).metrics == short.metrics
    assert cli("extend", run_id, spec, "--queue", "--json").json["ticks_total"] == 8_640
    backtape.remove(run_id)


def test_the_manual_s_walkthrough_works_as_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (commands,), (script,) = (blocks_of("docs/lifecycle.md", language) for language in ("sh", "python"))
    for line in commands.splitlines():
        assert (finished := cli(*line.split()[1:])).code == 0, (line, finished.err)
    exec(script, {})
    assert f"b={backtape.status('dear').metrics['total_fees_usd']}" in capsys.readouterr().out
