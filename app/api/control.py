"""Ending and removing runs, from any process. Its imports are light, because `cancel` has one second."""

from contextlib import suppress

from msgspec.structs import replace

from backtape.adapters.backup_folder import BackupFolder
from backtape.api.event_loop import in_session
from backtape.events.control import HELD, RunState
from backtape.events.errors import ConflictError
from backtape.service.lifecycle.remove import (
    Reclaimed,
    check_removable,
    has_leftovers,
    reclaim_content,
    remove_run,
    with_room,
)
from backtape.service.session import Session
from backtape.service.settings import kill_after_s
from backtape.service.store.info import RunInfo, info_of
from backtape.service.store.registry import change_state, read_state, request_cancel, request_stop, wait_until_settled

CANCEL_WAIT_S = 12.0  # a worker ends a stuck agent after ten


def cancel(run_id: str, *, wait: float = CANCEL_WAIT_S) -> RunInfo:
    """Ends a run where it stands; `resume` continues it. Waits up to `wait` seconds for its process to let go."""

    async def request(session: Session) -> RunInfo:
        await request_cancel(session.bus, run_id)
        return info_of(await wait_until_settled(session.bus, run_id, wait))

    return in_session(request)


def stop(run_id: str, *, wait: float = 0.0) -> RunInfo:
    """The graceful end: no new entries, open signals finish, and the run completes. Waits up to `wait` seconds."""

    async def request(session: Session) -> RunInfo:
        await request_stop(session.bus, run_id)
        return info_of(await wait_until_settled(session.bus, run_id, wait))

    return in_session(request)


def remove(*run_ids: str, force: bool = False) -> None:
    """Removes runs for good, or none if one is unknown or under way. `force` cancels those that are under way."""

    async def remove_each(session: Session) -> None:
        bus, distinct = session.bus, dict.fromkeys(run_ids)
        states = [await read_state(bus, run_id) for run_id in distinct if not await has_leftovers(bus, run_id)]
        for state in states:
            if force and state.status in HELD:
                state = await _cancel_by_force(session, state.run_id)
            check_removable(state)
        for run_id in distinct:
            await remove_run(session, run_id)
        await BackupFolder().prune()

    in_session(remove_each)


async def _cancel_by_force(session: Session, run_id: str) -> RunState:
    """A process that does not let go loses the run, and its writes are refused from then on."""

    def taken(state: RunState) -> RunState | None:
        return replace(state, type="status", status="cancelled", owner=None) if state.status in HELD else None

    with suppress(ConflictError):  # it has just completed
        await request_cancel(session.bus, run_id)
    await wait_until_settled(session.bus, run_id, kill_after_s() + 2)
    return await change_state(session.bus, run_id, taken)


def reclaim(*, dry_run: bool = False) -> Reclaimed:
    """Frees the ticks and code that no run, sweep, job or skill refers to. Safe while other runs are active."""

    async def free(session: Session) -> Reclaimed:
        if not dry_run:
            await BackupFolder().prune()
        return await with_room(session.bus, lambda: reclaim_content(session.bus, dry_run))

    return in_session(free)
