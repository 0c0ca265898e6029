import shutil
import signal

import pytest
import structlog

import backtape
from backtape.adapters.model.stand_in import StandIn
from backtape.events.run import Decision, RunStopping, SignalClosed, SignalOpened
from support.cli import cli
from support.servers import wait_for
from support.stored_runs import assert_as_if_unbroken, state_of, wait_for_mark, wait_for_ticks


@pytest.fixture
def spec_with_model(write_spec):
    with StandIn() as stand_in:
        model = f'[model]\nname = "m"\nlabel = "mine"\nbase_url = "{stand_in.url}"\nmax_usd = 1'
        yield write_spec(market="end = 2024-01-01", rest=model)


def types_of(run_id):
    return [event.type for event in backtape.load(run_id).events]


@pytest.mark.parametrize("how", ["cancel", signal.SIGINT, signal.SIGTERM])
def test_a_cancelled_run_is_readable_and_resumes(start, short_spec, short, run_id, how):
    command = start("run", short_spec, "--id", run_id, "--json", CRAWL_FROM=300)
    running = wait_for_ticks(command, run_id, 300)
    assert (running.status, running.finished_at) == ("running", None)
    if how == "cancel":
        assert cli("cancel", run_id, "--wait", 60, "--json").json["status"] == "cancelled"
    else:
        command.send(how)
    finished = command.wait()
    assert (finished.code, finished.json["status"]) == (1, "cancelled")
    assert f"backtape resume {run_id}" in finished.err

    partial = backtape.load(run_id)
    assert 300 <= partial.info.ticks_done == len(partial.equity) == partial.metrics["total_ticks"] < len(short.equity)
    assert partial.equity.equity.equals(short.equity.equity[: len(partial.equity)])
    assert partial.info.created_at <= partial.info.started_at <= partial.info.finished_at
    assert backtape.verify(run_id) and backtape.replay(run_id) and backtape.replay(run_id, agent=True)

    assert cli("resume", run_id, "--json").json["digest"] == short.digest
    assert_as_if_unbroken(run_id, short)


def test_cancel_cuts_short_a_decision_that_hangs(start, short_spec, short, run_id):
    command = start("run", short_spec, "--id", run_id, STUCK_AT=300)
    wait_for_mark(command)
    assert backtape.cancel(run_id, wait=60).status == "cancelled"
    assert command.wait().code == 1
    assert "decision_failed" not in types_of(run_id)
    assert backtape.resume(run_id).digest == short.digest


def test_a_killed_run_shows_as_failed_and_resumes_without_its_files(
    start, project, short_spec, short, run_id, tmp_path
):
    copy = shutil.copytree(project, tmp_path / "copy")
    command = start("run", copy / short_spec.name, "--id", run_id, CRAWL_FROM=300)
    wait_for_ticks(command, run_id, 300)
    command.kill()
    shutil.rmtree(copy)
    listed = next(run for run in backtape.runs() if run.run_id == run_id)
    assert (listed.status, f"backtape resume {run_id}" in listed.error) == ("error", True)
    assert cli("resume", run_id).code == 0
    assert_as_if_unbroken(run_id, short)


def test_a_silent_run_shows_as_failed_and_a_slow_one_does_not(start, short_spec, run_id, monkeypatch):
    command = start("run", short_spec, "--id", run_id, STUCK_AT=300, BACKTAPE_HEARTBEAT=0.1)
    wait_for_mark(command)
    heard_at = state_of(run_id).at
    wait_for(lambda: state_of(run_id).at > heard_at, "a heartbeat from inside a decision", every_s=0.1)
    command.send(signal.SIGSTOP)
    assert state_of(run_id).status == "running"
    monkeypatch.setenv("BACKTAPE_STALE_AFTER", "0.2")
    wait_for(lambda: state_of(run_id).status == "error", "the run to go stale", every_s=0.1)
    assert backtape.cancel(run_id).status == "cancelled"


def test_an_agent_that_does_not_repeat_itself_is_refused_at_the_first_differing_event(start, write_spec, run_id):
    command = start("run", write_spec("Fickle", "end = 2024-01-04"), "--id", run_id, CRAWL_FROM=100)
    wait_for_ticks(command, run_id, 100)
    command.kill()
    before = backtape.load(run_id)
    note = next(event for event in before.events if isinstance(event, Decision) and event.notes)
    refused = cli("resume", run_id)
    assert refused.code == 1
    for words in (f"Event {note.seq} (decision", "notes[0]", "the clock", "unseeded randomness", "set's order"):
        assert words in refused.err
    assert backtape.verify(run_id).digest == before.digest

    assert "fork the run with another agent.seed" in refused.err
    salvaged = backtape.fork(run_id, before.info.through, {"agent.seed": 1})
    assert note in salvaged.events


def test_a_run_that_failed_goes_on_from_its_failures(short_spec, run_id, monkeypatch):
    monkeypatch.setenv("FAIL_FROM", "100")
    with pytest.raises(backtape.RunUnfinishedError, match=r"10 decisions failed in a row.*signal service is down"):
        backtape.run(short_spec, run_id=run_id)
    assert backtape.status(run_id).status == "error"
    resumed = backtape.resume(run_id)
    assert (resumed.metrics["failed_decisions"], resumed.error) == (10, None)
    assert backtape.replay(run_id, agent=True)


def test_a_run_whose_code_could_not_be_stored_needs_its_agent_again(project, run_id):
    class Holder:
        def __init__(self, interrupt):
            self.interrupt = interrupt  # a generator cannot be stored

        def decide(self, ctx):
            next(self.interrupt, None)
            ctx.close() if ctx.position().qty else ctx.buy(qty=0.01)

    def interrupting():
        yield from range(50)
        raise KeyboardInterrupt

    def spec(agent):
        market = {"bars": str(project / "synthetic-bars.csv"), "end": "2024-01-01"}
        return {"market": market, "agent": {"python": agent}}

    with pytest.raises(KeyboardInterrupt):
        backtape.run(spec(Holder(interrupting())), run_id=run_id)
    with pytest.raises(backtape.InputError, match="Pass a fresh one as agent="):
        backtape.resume(run_id)
    assert state_of(run_id).status == "cancelled"
    whole = backtape.run(spec(Holder(tick for tick in ())))
    assert backtape.resume(run_id, agent=Holder(iter(()))).digest == whole.digest


def test_a_complete_run_is_left_as_it_is(short):
    before = state_of(short.run_id)
    assert cli("resume", short.run_id, "--json").json["digest"] == short.digest
    for command, words in (("cancel", "nothing to cancel"), ("stop", "nothing to stop")):
        refused = cli(command, short.run_id)
        assert (refused.code, words in refused.err) == (2, True)
    assert "fork the run" in cli("resume", short.run_id, "--set", "broker.taker_bps=0").err
    assert state_of(short.run_id) == before


@pytest.mark.parametrize("command", ["resume", "cancel", "stop", "rm"])
def test_an_unknown_run_is_named(command):
    refused = cli(command, "no-such-run")
    assert (refused.code, "There is no run 'no-such-run'" in refused.err) == (2, True)


def test_resuming_changes_nothing_that_bears_on_the_result(start, spec_with_model, run_id):
    command = start("run", spec_with_model, "--id", run_id, "--yes", STUCK_AT=5)
    wait_for_mark(command)
    command.kill()
    for setting in ("broker.taker_bps=0", "model.name=other", "model.temperature=1"):
        refused = cli("resume", run_id, "--set", setting)
        assert (refused.code, "fork the run" in refused.err) == (2, True)
    assert cli("resume", run_id, "--max-usd", 7).code == 0
    assert state_of(run_id).model.max_usd == 7


def test_stop_lets_the_open_signal_finish_and_completes(start, write_spec, run_id):
    command = start("run", write_spec("Signaller"), "--id", run_id, "--json", MARK_AT=2, CRAWL_FROM=2, CRAWL_S=1)
    wait_for_mark(command)
    assert cli("stop", run_id, "--wait", 100, "--json").json["status"] == "complete"
    assert (command.wait().code, backtape.status(run_id).progress) == (0, 1)

    result = backtape.load(run_id)
    stopped = next(event for event in result.events if isinstance(event, RunStopping))
    later = result.events[stopped.seq :]
    assert not any(isinstance(event, Decision | SignalOpened) for event in later)
    opened, closed = (sum(isinstance(event, kind) for event in result.events) for kind in (SignalOpened, SignalClosed))
    assert opened == closed >= 1
    assert result.metrics["total_ticks"] == result.info.ticks_done < result.info.ticks_total
    assert backtape.replay(run_id, agent=True).digest == result.digest


def test_a_stop_outlasts_a_kill_and_never_goes_back_on_reported_progress(start, short_spec, run_id):
    command = start("run", short_spec, "--id", run_id, CRAWL_FROM=300)
    wait_for_ticks(command, run_id, 300)
    command.send(signal.SIGSTOP)
    reported = backtape.stop(run_id).ticks_done
    command.kill()
    result = backtape.resume(run_id)
    assert reported <= result.metrics["total_ticks"] == result.info.ticks_done < result.info.ticks_total
    assert types_of(run_id).count("run_stopping") == 1
    assert backtape.replay(run_id, agent=True)


def test_what_a_run_logs_names_its_model(spec_with_model, short_spec, run_id):
    seen = []

    def look(*_):
        seen.append(structlog.contextvars.get_contextvars())

    backtape.run(spec_with_model, run_id=run_id, yes=True, on_progress=look)
    assert seen[-1] == {"run_id": run_id, "model": "mine"}
    plain = backtape.run(short_spec, on_progress=look)
    assert seen[-1] == {"run_id": plain.run_id}
