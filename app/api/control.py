"""Ending and removing runs, from any process. Its imports are light, because `cancel` has one second."""

from backtape.api.event_loop import in_session
from backtape.events.control import HELD
from backtape.service.lifecycle.remove import Reclaimed, check_removable, has_leftovers, reclaim_content, remove_run
from backtape.service.session import Session
from backtape.service.store.info import RunInfo, info_of
from backtape.service.store.registry import read_state, request_cancel, request_stop, wait_until_settled

CANCEL_WAIT_S = 10.0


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
                await request_cancel(bus, state.run_id)
                state = await wait_until_settled(bus, state.run_id, CANCEL_WAIT_S)
            check_removable(state)
        for run_id in distinct:
            await remove_run(session, run_id)

    in_session(remove_each)


def reclaim(*, dry_run: bool = False) -> Reclaimed:
    """Frees the ticks and code that no run, sweep, job or skill refers to. Safe while other runs are active."""
    return in_session(lambda session: reclaim_content(session.bus, dry_run))
