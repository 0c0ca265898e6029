"""The queue, with workers in this process."""

import asyncio
import threading

import pytest
from msgspec.structs import replace

import backtape
from backtape.adapters.model.stand_in import StandIn
from backtape.adapters.specs import load_spec
from backtape.api.event_loop import in_session
from backtape.pool import presence
from backtape.pool.backlog import Backlog
from backtape.pool.tasks import DRIVEN_BY
from backtape.service.lifecycle.create import prepare, store_run
from backtape.service.session import open_session
from backtape.service.store.registry import change_state, new_owner, request_cancel, restarted
from backtape.starter.demo import DEMO_SKILL
from support.cli import cli
from support.servers import wait_for
from support.stored_runs import on_bus, state_of
from support.workers import drain, plain_worker, worker_thread

pytestmark = pytest.mark.usefixtures("no_launcher")


def held_by_a_silent_worker(run_id):
    owner = replace(new_owner("w-far"), host="another-machine")
    on_bus(lambda bus: change_state(bus, run_id, lambda state: replace(restarted(state, owner), at=1)))


def test_a_submitted_run_gives_what_a_foreground_one_does_with_its_files_gone(spec):
    expected = backtape.run(spec)
    submitted = cli("submit", spec, "--id", "a", "--json")
    assert (submitted.code, submitted.json["run_id"], submitted.json["status"]) == (0, "a", "queued")
    for path in list(spec.parent.iterdir()):
        path.unlink()
    drain()
    [waited] = cli("wait", "a", "--json").json
    assert (waited["status"], waited["digest"], waited["metrics"]) == ("complete", expected.digest, expected.metrics)
    assert backtape.wait("a").fills.equals(expected.fills)
    assert backtape.workers() == []


def test_waiting_tells_a_late_run_from_a_cancelled_and_an_unknown_one(spec):
    first, second = backtape.submit(spec), backtape.submit(spec)
    with pytest.raises(TimeoutError, match="still queued"):
        backtape.wait([first, second], timeout=0)
    late = cli("wait", first.run_id, "--timeout", 0)
    assert late.code == 1 and "still queued" in late.err and "Start one with `backtape worker`" in late.err
    on_bus(lambda bus: request_cancel(bus, second.run_id))
    drain()
    with pytest.raises(backtape.RunUnfinishedError, match="cancelled"):
        backtape.wait([first, second])
    both = cli("wait", first.run_id, second.run_id)
    assert both.code == 1 and "complete" in both.out and "cancelled" in both.out
    unknown = cli("wait", first.run_id, "nobody")
    assert unknown.code == 2 and "There is no run 'nobody'" in unknown.err


def test_resume_and_rerun_are_queued_in_the_same_way(spec):
    expected = backtape.run(spec)
    backtape.submit(spec, run_id="a")
    on_bus(lambda bus: request_cancel(bus, "a"))
    assert backtape.submit_resume("a").status == "queued"
    assert cli("rerun", "a", "--id", "b", "--queue").out == "b\n"
    drain()
    results = [*backtape.wait(["a", "b"]), backtape.rerun("b")]
    assert {result.digest for result in results} == {expected.digest}
    assert results[1].info.labels == {"rerun_of": "a"}


def test_a_rerun_reports_each_failed_decision(spec):
    def fails_once(ctx):
        if ctx.bar().close == 103:
            raise ValueError("no signal")

    failures = []
    backtape.run(replace(load_spec(spec), agent=backtape.AgentSpec(python=fails_once)), run_id="a")
    backtape.rerun("a", on_error=failures.append)
    assert [failure.error for failure in failures] == ["ValueError: no signal"]


def test_a_dear_run_is_queued_or_rerun_only_with_consent(spec):
    with StandIn() as endpoint:
        dear = replace(load_spec(spec), agent=backtape.AgentSpec(skill=DEMO_SKILL))
        dear = replace(dear, model=endpoint.model(usd_per_million_input=10_000))
        with pytest.raises(backtape.InputError, match="estimated cost"):
            backtape.submit(dear)
        assert backtape.runs() == []
        backtape.submit(dear, run_id="a", yes=True)
        with pytest.raises(backtape.InputError, match="estimated cost"):
            backtape.submit_rerun("a")
        assert [run.run_id for run in backtape.runs()] == ["a"] and not endpoint.requests


def test_a_worker_heartbeats_during_a_slow_model_call_and_can_be_dismissed_in_it(spec, monkeypatch):
    monkeypatch.setenv("BACKTAPE_HEARTBEAT", "0.1")
    with StandIn(delay_s=600) as endpoint:
        skilled = replace(load_spec(spec), agent=backtape.AgentSpec(skill=DEMO_SKILL), model=endpoint.model())
        backtape.submit(skilled, run_id="a")
        with worker_thread():
            wait_for(lambda: endpoint.requests, "the call")
            asked_at = state_of("a").at
            wait_for(lambda: state_of("a").at > asked_at + 500, "heartbeats", every_s=0.1)
    assert (state_of("a").status, len(endpoint.requests)) == ("queued", 1)


def test_an_agent_that_cannot_be_stored_is_refused(spec):
    class Tethered:
        def __init__(self):
            self.lock = threading.Lock()

        def decide(self, ctx):
            pass

    with pytest.raises(backtape.InputError, match="cannot be sent to a worker"):
        backtape.submit(replace(load_spec(spec), agent=backtape.AgentSpec(python=Tethered())))


@pytest.mark.parametrize(
    ("name", "value"), [("MAX_WORKERS", "1.5"), ("MAX_WORKERS", "-1"), ("IDLE_EXIT", "soon"), ("HEARTBEAT", "500")]
)
def test_a_bad_setting_is_named_and_nothing_is_queued(spec, monkeypatch, name, value):
    monkeypatch.setenv(f"BACKTAPE_{name}", value)
    for command in (["submit", spec], ["worker"]):
        refused = cli(*command)
        assert refused.code == 2 and f"BACKTAPE_{name}" in refused.err
    assert backtape.runs() == []


def test_every_submit_requeues_stale_runs_and_the_third_death_is_an_error(spec):
    backtape.submit(spec, run_id="a")
    seen = []
    for _ in range(3):
        held_by_a_silent_worker("a")
        backtape.submit(spec)
        seen.append((state_of("a").status, state_of("a").deaths))
    assert seen == [("queued", 1), ("queued", 2), ("error", 3)]
    assert "3 workers died" in backtape.status("a").error
    backtape.submit_resume("a")
    held_by_a_silent_worker("a")
    drain()
    assert backtape.wait("a").digest == backtape.run(spec).digest


def test_a_run_cancelled_while_its_worker_dies_is_not_run_again(spec):
    backtape.submit(spec, run_id="a")
    held_by_a_silent_worker("a")
    on_bus(lambda bus: change_state(bus, "a", lambda state: replace(state, status="cancel_requested")))
    drain()
    assert (state_of("a").status, state_of("a").events) == ("cancelled", 0)


def test_workers_leave_alone_foreground_runs_and_those_that_a_job_drives(spec):
    prepared = prepare(load_spec(spec))
    on_bus(lambda bus: store_run(bus, prepared, "foreground", replace(new_owner(), host="another-machine")))
    on_bus(lambda bus: change_state(bus, "foreground", lambda state: replace(state, at=1)))
    for run_id in ("waiting", "dropped"):
        on_bus(lambda bus, run_id=run_id: store_run(bus, prepared, run_id, None, labels={DRIVEN_BY: "job j"}))
    held_by_a_silent_worker("dropped")
    before = on_bus(lambda bus: bus.control.changes(0))
    drain()
    assert on_bus(lambda bus: bus.control.changes(0)) == before
    assert on_bus(lambda bus: Backlog(bus).refresh()).queue_depth() == 0


def test_a_single_run_does_not_wait_behind_a_sweep(spec):
    prepared = prepare(load_spec(spec))
    on_bus(lambda bus: store_run(bus, prepared, "variant", None, labels={"sweep": "s"}))
    backtape.submit(spec, run_id="first")
    backtape.submit(spec, run_id="second")
    queued = on_bus(lambda bus: Backlog(bus).refresh()).queued_runs()
    assert [state.run_id for state in queued] == ["first", "second", "variant"]


def test_a_worker_starts_reading_past_finished_runs_but_never_past_one_that_is_owed(spec):
    backtape.submit(spec, run_id="old")
    on_bus(lambda bus: request_cancel(bus, "old"))
    backtape.submit(spec, run_id="elsewhere")
    owner = replace(new_owner("w-far"), host="another-machine")
    on_bus(lambda bus: change_state(bus, "elsewhere", lambda state: restarted(state, owner)))
    backtape.submit(spec, run_id="new")
    drain()
    floor = int(on_bus(lambda bus: bus.state.get("pool.floor"))[0].split()[1])
    assert {state.run_id for state, _ in on_bus(lambda bus: bus.control.changes(floor))[0]} == {"elsewhere", "new"}
    backtape.submit_resume("old")
    assert set(on_bus(lambda bus: Backlog(bus).refresh()).runs) == {"old", "elsewhere"}


def test_a_run_queued_just_as_the_last_worker_leaves_is_not_stranded(spec, pool, monkeypatch):
    """The submit comes after the worker's last look at the queue, and while it is still on the roster."""
    monkeypatch.setenv("BACKTAPE_LAUNCHER", "local")
    monkeypatch.setenv("BACKTAPE_IDLE_EXIT", "0")
    vacate, submitted = presence.vacate, []

    async def submit_and_vacate(bus, place):
        if not submitted:
            submitted.append(await asyncio.to_thread(backtape.submit, spec))
            assert not pool.processes()  # the submitter counted on the leaving worker
        return await vacate(bus, place)

    monkeypatch.setattr(presence, "vacate", submit_and_vacate)
    in_session(lambda session: plain_worker(session).serve())
    assert state_of(submitted[0].run_id).status == "complete"
    assert backtape.workers() == []


async def test_of_workers_that_race_exactly_one_claims_each_run(spec, bus, monkeypatch):
    monkeypatch.setenv("BACKTAPE_IDLE_EXIT", "0")
    prepared = prepare(load_spec(spec))
    for number in range(12):
        await store_run(bus, prepared, f"r{number}", None)

    async def serve():
        async with open_session() as session:
            await (worker := plain_worker(session)).serve()
            return worker.served

    served = await asyncio.gather(*(serve() for _ in range(4)))
    assert sum(served) == 12 and max(served) < 12
    assert {state.status for state, _ in (await bus.control.changes(0))[0]} == {"complete"}
