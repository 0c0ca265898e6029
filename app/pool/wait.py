"""Waiting for the pool, and meanwhile keeping it going."""

import asyncio
import math
import time
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing, suppress

from backtape.adapters.launchers import launcher_name
from backtape.adapters.logs import get_logger
from backtape.events.control import SETTLED, RunState
from backtape.events.errors import BusError
from backtape.pool.backlog import Backlog
from backtape.pool.capacity import wake
from backtape.pool.roster import live_workers
from backtape.pool.settings import max_workers
from backtape.service.session import Session
from backtape.service.store.registry import observed, read_state

OnStates = Callable[[Sequence[RunState]], None]
OnProblem = Callable[[str], None]
_POLL_S = 0.1
_WAKE_EVERY_S = 1.0
_LONGEST_BACK_OFF_S = 30.0
_NOBODY = "There is no worker, and the settings allow none to be started. Start one with `backtape worker`."


class Minder:
    """Call `tend` as often as you like while you wait: it wakes the pool every second, and less often if that fails."""

    def __init__(self, session: Session, on_problem: OnProblem | None = None) -> None:
        self._session = session
        self._on_problem = on_problem or _log_problem
        self._backlog = Backlog(session.bus)
        self._due_at = -math.inf
        self._back_off_s = _WAKE_EVERY_S
        self._reported: str | None = None

    async def tend(self) -> None:
        if time.monotonic() < self._due_at:
            return
        problem = await wake(self._session, self._backlog)
        self._due_at = time.monotonic() + (self._back_off_s if problem else _WAKE_EVERY_S)
        if problem:
            self._back_off_s = min(2 * self._back_off_s, _LONGEST_BACK_OFF_S)
        elif self._backlog and (launcher_name() == "none" or not max_workers()):
            with suppress(BusError):
                problem = None if await live_workers(self._session.bus) else _NOBODY
        if problem and problem != self._reported:
            self._reported = problem
            self._on_problem(problem)


def _log_problem(problem: str) -> None:
    get_logger().warning("waiting_for_workers", reason=problem)


async def states_until_settled(
    session: Session, run_ids: Sequence[str], minder: Minder
) -> AsyncGenerator[list[RunState], None]:
    """The runs' states, again and again until all have ended. One that is removed meanwhile has that `type`."""
    bus = session.bus
    first = await bus.control.get(run_ids[0]) if run_ids else None
    states, after = {}, first[1] if first else 0  # a point in the stream from before any state is read
    for run_id in run_ids:
        found = await bus.control.get(run_id)
        states[run_id] = found[0] if found else await read_state(bus, run_id)
    while True:
        seen = [observed(states[run_id]) for run_id in run_ids]
        is_over = all(state.status in SETTLED for state in seen)
        if not is_over:
            await minder.tend()
        yield seen
        if is_over:
            return
        await asyncio.sleep(_POLL_S * max(1, len(run_ids) / 1_000))
        changes, after = await bus.control.changes(after)
        states |= {state.run_id: state for state, _ in changes if state.run_id in states}


async def wait_for_runs(
    session: Session,
    run_ids: Sequence[str],
    timeout_s: float | None = None,
    on_states: OnStates | None = None,
    on_problem: OnProblem | None = None,
) -> list[RunState]:
    """The runs' states once all have ended, or as they are at the time-out."""
    deadline = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
    async with aclosing(states_until_settled(session, run_ids, Minder(session, on_problem))) as polls:
        async for states in polls:
            for state in states:
                if state.type == "removed":
                    await read_state(session.bus, state.run_id)  # says that it is gone
            if on_states:
                on_states(states)
            if time.monotonic() >= deadline:
                break
    return states
