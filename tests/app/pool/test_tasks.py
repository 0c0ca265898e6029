"""The second kind of work, with this module as the kind."""

import asyncio
import sys
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

import backtape
from backtape.api.event_loop import in_session
from backtape.pool import tasks
from backtape.pool.backlog import Backlog
from backtape.pool.capacity import wake
from backtape.pool.tasks import change_ticket, queue_task, read_tickets
from backtape.service.store.registry import new_owner
from support.fly_stand_in import IMAGE
from support.servers import wait_for
from support.stored_runs import on_bus
from support.workers import drain, worker_thread


@pytest.fixture
def chore(home, monkeypatch):
    kind = SimpleNamespace(worked=[], given_up=[], halts=[], step=None)

    async def work(session, task_id, worker_id, halt):
        kind.worked.append(task_id)
        if kind.step:
            await kind.step(session, halt)
        kind.halts.append(halt.reason)

    async def give_up(session, task_id, reason):
        kind.given_up.append(reason)

    kind.work, kind.give_up = work, give_up
    monkeypatch.setitem(sys.modules, "chores", kind)
    monkeypatch.setitem(tasks.KINDS, "chore", "chores")
    on_bus(lambda bus: queue_task(bus, "chore", "c"))
    return kind


def ticket():
    [only] = on_bus(read_tickets)
    return only


def taken_by_another(at):
    seen, owner = ticket(), replace(new_owner("w-far"), host="another-machine")
    on_bus(lambda bus: change_ticket(bus, seen, lambda held: replace(held, owner=owner, at=at)))
    return owner


async def until_halted(session, halt):
    while halt.reason is None:
        await asyncio.sleep(0.01)


def test_a_task_queued_twice_is_done_once(chore):
    on_bus(lambda bus: queue_task(bus, "chore", "c"))
    assert on_bus(lambda bus: Backlog(bus).refresh()).queue_depth() == 1
    drain()
    assert (chore.worked, on_bus(read_tickets)) == (["c"], [])


def test_a_task_queued_while_it_is_held_is_done_again(chore):
    async def queue_once_more(session, halt):
        chore.step = None
        await queue_task(session.bus, "chore", "c")

    chore.step = queue_once_more
    drain()
    assert (chore.worked, on_bus(read_tickets)) == (["c", "c"], [])


def test_a_task_counts_for_capacity(chore, fly):
    backtape.worker_image(IMAGE)
    assert in_session(wake) is None
    assert len(fly.machines) == 1


def test_a_task_is_heartbeaten_shown_and_handed_back(chore, monkeypatch):
    monkeypatch.setenv("BACKTAPE_HEARTBEAT", "0.05")
    chore.step = until_halted
    with worker_thread():
        wait_for(lambda: chore.worked, "the claim")
        claimed_at = ticket().at
        wait_for(lambda: ticket().at > claimed_at, "a heartbeat")
        assert [(worker.status, worker.job_id) for worker in backtape.workers()] == [("busy", "c")]
    assert (chore.halts, ticket().owner, ticket().deaths) == (["queued"], None, 0)


def test_a_worker_whose_task_was_taken_over_is_fenced_off(chore, monkeypatch):
    monkeypatch.setenv("BACKTAPE_HEARTBEAT", "0.05")
    chore.step = until_halted
    with worker_thread():
        wait_for(lambda: chore.worked, "the claim")
        owner = taken_by_another(at=ticket().at)
        wait_for(lambda: chore.halts, "the halt")
    assert (chore.halts, ticket().owner) == (["fenced"], owner)


def test_a_task_survives_two_deaths_but_not_three(chore, no_launcher):
    for deaths in (1, 2):
        taken_by_another(at=1)
        in_session(wake)
        assert (ticket().owner, ticket().deaths) == (None, deaths)
    taken_by_another(at=1)
    drain()
    assert (chore.worked, on_bus(read_tickets)) == ([], [])
    assert "3 workers died" in chore.given_up[0]


def test_a_task_that_raises_is_given_up_and_the_worker_goes_on(chore, spec, no_launcher):
    async def fail(session, halt):
        raise KeyError("oops")

    chore.step = fail
    run = backtape.submit(spec)
    drain()
    assert "KeyError" in chore.given_up[0]
    assert backtape.status(run.run_id).status == "complete"
