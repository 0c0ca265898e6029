"""The work that the pool owes: queued, or held by a worker. For runs it is a fold of the control events."""

import asyncio
from contextlib import suppress

from backtape.adapters.bus import Bus
from backtape.events.control import HELD, RunState
from backtape.pool.tasks import DRIVEN_BY, Ticket, read_tickets

SWEEP_LABEL = "sweep"
_FLOOR = "pool.floor"


class Backlog:
    """Keep one and `refresh` it: that reads only what has changed."""

    def __init__(self, bus: Bus) -> None:
        self.runs: dict[str, RunState] = {}
        self.revisions: dict[str, int] = {}
        self.tickets: list[Ticket] = []
        self._bus = bus
        self._epoch = ""
        self._after = self._floor = 0
        self._refreshing = asyncio.Lock()

    def __len__(self) -> int:
        return len(self.runs) + len(self.tickets)

    async def refresh(self) -> "Backlog":
        async with self._refreshing:  # or an earlier answer could be applied after a later one
            await self._take_in_changes()
        return self

    async def _take_in_changes(self) -> None:
        if self._epoch != self._bus.epoch:
            self._epoch, self.runs, self.revisions = self._bus.epoch, {}, {}
            self._after = self._floor = await self._stored_floor()
        changes, self._after = await self._bus.control.changes(self._after)
        for state, revision in changes:
            if _is_owed(state):
                self.runs[state.run_id], self.revisions[state.run_id] = state, revision
            elif self.runs.pop(state.run_id, None):
                del self.revisions[state.run_id]
        self.tickets = await read_tickets(self._bus)

    def queued_runs(self) -> list[RunState]:
        """In the order in which they are served: oldest first, but nobody waits behind a whole sweep."""
        queued = (state for state in self.runs.values() if state.status == "queued")
        return sorted(queued, key=lambda state: (SWEEP_LABEL in state.labels, state.created_at))

    def queued_tickets(self) -> list[Ticket]:
        return [ticket for ticket in self.tickets if ticket.owner is None]

    def queue_depth(self) -> int:
        """The runs and jobs that wait for a worker."""
        return len(self.queued_runs()) + len(self.queued_tickets())

    async def save_floor(self) -> None:
        """Notes the point before which nothing is owed, so that starting up does not cost more as runs pile up."""
        floor = min(self.revisions.values(), default=self._after + 1) - 1
        if floor > self._floor:
            self._floor = floor
            await self._bus.state.put(_FLOOR, f"{self._epoch} {floor}".encode())

    async def _stored_floor(self) -> int:
        if found := await self._bus.state.get(_FLOOR):
            with suppress(ValueError):
                epoch, floor = found[0].decode().split()
                return int(floor) if epoch == self._epoch else 0
        return 0


def _is_owed(state: RunState) -> bool:
    if state.type == "removed" or DRIVEN_BY in state.labels:
        return False
    return state.status == "queued" or (state.status in HELD and bool(state.owner and state.owner.worker))
