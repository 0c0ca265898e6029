"""Taking work back from workers that died or fell silent."""

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.logs import get_logger
from backtape.adapters.processes import now_ms
from backtape.events.control import RunState
from backtape.pool.backlog import Backlog
from backtape.pool.settings import MAX_DEATHS
from backtape.pool.tasks import KINDS, Ticket, change_ticket, close_ticket, handed_back, kind_of
from backtape.service.session import Session
from backtape.service.store.registry import is_abandoned, restarted

_TOO_MANY_DEATHS = (
    f"{MAX_DEATHS} workers died or fell silent while running it, so it is not tried again. "
    "Its agent may crash the process or use up its memory."
)


async def recover(session: Session, backlog: Backlog) -> bool:
    """Takes a fresh backlog, and leaves it fresh. Returns whether anything had been abandoned."""
    runs = [state for state in backlog.runs.values() if is_abandoned(state)]
    tickets = [ticket for ticket in backlog.tickets if ticket.is_abandoned]
    for state in runs:
        await recover_run(session.bus, state, backlog.revisions[state.run_id])
    for ticket in tickets:
        await recover_task(session, ticket)
    if runs or tickets:
        await backlog.refresh()
    return bool(runs or tickets)


async def recover_run(bus: Bus, state: RunState, revision: int) -> None:
    """Written at the revision that was judged, so a heartbeat since then keeps the run with its owner."""
    recovered = _after_death(state)
    if await bus.control.put(recovered, revision):
        get_logger().info("run_recovered", run_id=state.run_id, status=recovered.status, deaths=recovered.deaths)


def _after_death(state: RunState) -> RunState:
    ended = replace(state, type="status", owner=None, at=now_ms(), finished_at=now_ms(), deaths=state.deaths + 1)
    if state.status == "cancel_requested":
        return replace(ended, status="cancelled")
    if ended.deaths >= MAX_DEATHS:
        remedy = f"To watch it fail, continue it here with `backtape resume {state.run_id}`."
        return replace(ended, status="error", error=f"{_TOO_MANY_DEATHS} {remedy}")
    return restarted(state, None, deaths=ended.deaths)


async def recover_task(session: Session, seen: Ticket, is_certain: bool = False) -> None:
    """Unless its death `is_certain`, a heartbeat since it was seen keeps the task with its owner."""
    if seen.deaths + 1 < MAX_DEATHS:
        await change_ticket(
            session.bus, seen, lambda ticket: handed_back(ticket, 1) if is_certain or ticket.is_abandoned else None
        )
    elif seen.kind in KINDS:
        await kind_of(seen).give_up(session, seen.id, _TOO_MANY_DEATHS)
        await close_ticket(session.bus, seen)
