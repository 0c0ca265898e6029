"""Looking at stored runs from a test, and tampering with them."""

import os
from contextlib import suppress

import backtape
from backtape.adapters.bus.layout import RUNS
from backtape.api.event_loop import in_session
from backtape.events.run import Fill
from backtape.service.store.registry import read_state
from support.servers import wait_for

SOAK = os.environ.get("BACKTAPE_SOAK", "") not in ("", "0")
SEED = int(os.environ.get("BACKTAPE_SOAK_SEED", 1))


def on_bus(action):
    return in_session(lambda session: action(session.bus))


def state_of(run_id):
    """None if there is no such run."""
    with suppress(backtape.NotFoundError):
        return on_bus(lambda bus: read_state(bus, run_id))


def wait_for_ticks(command, run_id, ticks):
    def reached():
        assert not command.has_ended, command.wait()
        return (state := state_of(run_id)) and state.ticks_done >= ticks and state

    return wait_for(reached, f"run {run_id} to reach tick {ticks}", every_s=0.1)


def wait_for_mark(command):
    wait_for(lambda: command.has_ended or (command.folder / "mark").exists(), "the agent's mark", every_s=0.002)


def hurry(command):
    (command.folder / "hurry").touch()


def stored_fills(run_id):
    """As the server counts them, without Backtape's reader."""
    subject = f"backtape.run.{run_id}.fill"
    return on_bus(lambda bus: bus.client.jetstream().stream_info(RUNS, subject)).state.subjects[subject]


def assert_as_if_unbroken(run_id, unbroken):
    summary = backtape.status(run_id)
    assert (summary.status, summary.digest, summary.metrics) == ("complete", unbroken.digest, unbroken.metrics)
    assert backtape.verify(run_id).digest == unbroken.digest
    assert stored_fills(run_id) == sum(isinstance(event, Fill) for event in unbroken.events)
