"""The workers as the command line, Python and HTTP all describe them."""

from typing import Literal

from msgspec import Struct

from backtape.adapters.bus import Bus
from backtape.events.times import to_iso
from backtape.pool.backlog import Backlog
from backtape.pool.roster import live_workers


class WorkerInfo(Struct, frozen=True, kw_only=True):
    id: str
    status: Literal["starting", "idle", "busy"]
    pid: int | None
    host: str | None
    run_id: str | None
    job_id: str | None
    launcher: str | None  # None if it was started by hand
    image: str | None
    started_at: str
    heartbeat_at: str


async def list_workers(bus: Bus, backlog: Backlog | None = None) -> list[WorkerInfo]:
    """The live ones, oldest first. Whoever asks often keeps a `backlog`, which this refreshes."""
    backlog = await (Backlog(bus) if backlog is None else backlog).refresh()
    runs = {state.owner.worker: state.run_id for state in backlog.runs.values() if state.owner}
    tasks = {ticket.owner.worker: ticket.id for ticket in backlog.tickets if ticket.owner}
    return [
        WorkerInfo(
            id=worker.id,
            status="busy" if worker.id in runs or worker.id in tasks else "idle" if worker.joined else "starting",
            pid=worker.process[1] if worker.process else None,
            host=worker.machine or (worker.process[0].partition("/")[0] if worker.process else None),
            run_id=runs.get(worker.id),
            job_id=tasks.get(worker.id),
            launcher=worker.launcher,
            image=worker.image,
            started_at=to_iso(worker.created_at),
            heartbeat_at=to_iso(worker.at),
        )
        for worker in await live_workers(bus)
    ]
