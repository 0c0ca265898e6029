"""Waiting for the pool, and meanwhile keeping it going."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence

from backtape.events.control import SETTLED, RunState
from backtape.pool.backlog import Backlog
from backtape.pool.capacity import wake
from backtape.service.registry import observed, read_state
from backtape.service.session import Session

OnStates = Callable[[Sequence[RunState]], None]
OnProblem = Callable[[str], None]
_POLL_S = 0.1
_WAKE_EVERY_S = 1.0
_LONGEST_BACK_OFF_S = 30.0


class Minder:
    """Call `tend` as often as you like while you wait: it wakes the pool every second, and less often if that fails."""

    def __init__(self, session: Session, on_problem: OnProblem | None = None) -> None:
        self._session = session
        self._on_problem = on_problem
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
            if self._on_problem and problem != self._reported:
                self._on_problem(problem)
            self._reported = problem


async def wait_for_runs(
    session: Session,
    run_ids: Sequence[str],
    timeout_s: float | None = None,
    on_states: OnStates | None = None,
    on_problem: OnProblem | None = None,
) -> list[RunState]:
    """The runs' states once all have ended, or as they are at the time-out."""
    bus, minder = session.bus, Minder(session, on_problem)
    deadline = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
    states = {run_id: await read_state(bus, run_id) for run_id in run_ids[:1]}
    first = await bus.control.get(run_ids[0]) if run_ids else None
    after = first[1] - 1 if first else 0  # a point in the stream from before the others are read
    states |= {run_id: await read_state(bus, run_id) for run_id in run_ids[1:]}
    while True:
        for state in states.values():
            if state.type == "removed":
                await read_state(bus, state.run_id)  # says that it is gone
        seen = [observed(states[run_id]) for run_id in run_ids]
        if on_states:
            on_states(seen)
        if all(state.status in SETTLED for state in seen):
            return seen
        await minder.tend()
        if time.monotonic() >= deadline:
            return seen
        await asyncio.sleep(_POLL_S)
        changes, after = await bus.control.changes(after)
        states |= {state.run_id: state for state, _ in changes if state.run_id in states}
