"""How many workers are started, counted at the stand-in for Fly."""

import asyncio
import os

import pytest
from msgspec.structs import replace

import backtape
from backtape.adapters.specs import load_spec
from backtape.api.event_loop import in_session
from backtape.pool.capacity import wake
from backtape.pool.roster import read_roster, rewrite
from backtape.pool.submit import submit_run
from backtape.service.lifecycle.create import prepare
from backtape.service.session import open_session
from support.cli import cli
from support.fly_stand_in import IMAGE
from support.servers import wait_for
from support.stored_runs import on_bus
from support.workers import drain


@pytest.fixture(autouse=True)
def _three_at_most(fly, monkeypatch):
    monkeypatch.setenv("BACKTAPE_MAX_WORKERS", "3")
    backtape.worker_image(IMAGE)


def test_there_are_as_many_workers_as_runs_up_to_the_limit(spec, fly):
    counts = []
    for _ in range(5):
        assert backtape.submit(spec).error is None
        counts.append(len(fly.machines))
    assert counts == [1, 2, 3, 3, 3]
    assert [(worker.status, worker.launcher) for worker in backtape.workers()] == [("starting", "fly")] * 3


async def test_concurrent_submits_do_not_overshoot(spec, fly):
    prepared = prepare(load_spec(spec))

    async def submit():
        async with open_session() as session:
            await submit_run(session, prepared)

    await asyncio.gather(*(submit() for _ in range(10)))
    assert len(fly.machines) == 3


def test_a_failure_to_start_workers_leaves_the_run_queued_with_the_reason(spec, fly):
    fly.failures.append((412, {"error": "no host is free", "status": "insufficient_capacity"}))
    submitted = cli("submit", spec, "--id", "a")
    assert submitted.code == 0 and "no host is free" in submitted.err
    stored = cli("status", "a", "--json").json
    assert stored["status"] == "queued" and "no host is free" in stored["error"]
    assert backtape.workers() == []
    drain()
    assert backtape.wait("a").error is None


@pytest.mark.parametrize("retry", ["submit", "wait", "worker"])
def test_the_next_submit_wait_or_worker_start_tries_again(spec, fly, monkeypatch, retry):
    monkeypatch.setenv("BACKTAPE_IDLE_EXIT", "0")
    for run_id in "ab":
        fly.failures.append((503, "down"))
        assert "503" in backtape.submit(spec, run_id=run_id).error
    assert not fly.machines
    cli(*{"submit": ["submit", spec], "wait": ["wait", "a", "--timeout", 0], "worker": ["worker"]}[retry])
    assert len(fly.machines) == {"submit": 3, "wait": 2, "worker": 1}[retry]


def test_a_machine_that_ends_without_joining_is_reported_and_replaced(spec, fly):
    backtape.submit(spec, run_id="a")
    fly.machines[0]["state"] = "destroyed"
    assert "ended before it joined" in cli("wait", "a", "--timeout", 0).err
    assert "ended before it joined" in backtape.status("a").error
    assert [worker.host for worker in backtape.workers()] == [fly.machines[1]["id"]]


def test_a_new_pin_affects_only_new_workers(spec, fly, pool, gate, tmp_path, monkeypatch):
    monkeypatch.setenv("BACKTAPE_MAX_WORKERS", "2")
    expected = backtape.run(spec)
    backtape.submit(spec, run_id="a")
    secrets = {"BACKTAPE_NATS_URL": os.environ["BACKTAPE_NATS_URL"], "GATE": str(gate.path)}
    pool.start_worker(**fly.machines[0]["config"]["env"], **secrets, BACKTAPE_HOME=str(tmp_path / "machine"))
    wait_for(gate.is_reached, "the run to be under way")

    assert cli("image", "registry.example/backtape:2").out == "registry.example/backtape:2\n"
    backtape.submit(spec, run_id="b")
    assert [machine["config"]["image"] for machine in fly.machines] == [IMAGE, "registry.example/backtape:2"]
    old, _ = backtape.workers()
    assert (old.run_id, old.image, old.host) == ("a", IMAGE, fly.machines[0]["id"])
    gate.open()
    assert backtape.wait("a").digest == expected.digest


def test_a_machine_without_the_bus_url_says_so(monkeypatch):
    monkeypatch.setenv("BACKTAPE_WORKER_IMAGE", IMAGE)
    monkeypatch.delenv("BACKTAPE_NATS_URL")
    refused = cli("worker")
    assert refused.code == 2 and "BACKTAPE_NATS_URL" in refused.err


def test_a_bad_image_leaves_the_pin_alone():
    assert cli("image", "two words").code == 2
    assert cli("image", "--json").json == {"image": IMAGE}


def test_a_hung_machine_is_destroyed_by_the_first_who_can_though_nothing_is_queued(spec, fly, monkeypatch):
    backtape.worker_image(IMAGE)
    backtape.cancel(backtape.submit(spec).run_id)
    [place] = on_bus(read_roster)
    on_bus(lambda bus: rewrite(bus, place, replace(place.record, joined=True, at=1)))
    with monkeypatch.context() as as_on_another_machine:
        as_on_another_machine.setenv("BACKTAPE_LAUNCHER", "none")
        in_session(wake)
    fly.failures.append((502, "Bad gateway"))
    in_session(wake)
    assert (fly.machines[0]["state"], backtape.workers()) == ("created", [])
    in_session(wake)
    assert (fly.machines[0]["state"], on_bus(read_roster)) == ("destroyed", [])
