"""The runs on the bus and their lifecycle. Every change is a compare-and-set on the run's control subject."""

import asyncio
import secrets
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import msgspec
from msgspec.structs import replace

from backtape.adapters.bus import Bus, UnreadableStateError
from backtape.adapters.processes import is_gone, now_ms, this_process
from backtape.events.control import HELD, SETTLED, Owner, RunState
from backtape.events.errors import BusError, ConflictError, DamageError, FencedError, NotFoundError
from backtape.events.names import checked_name
from backtape.service.session import Session
from backtape.service.settings import stale_after_s
from backtape.service.store.origins import is_ask
from backtape.service.store.rebuilt_state import rebuild_state

_MAX_RACES = 200
_POLL_S = 0.05


def new_id() -> str:
    """Sorts by time, and is short enough to type."""
    return f"{time.strftime('%y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(3)}"


def new_owner(worker: str | None = None) -> Owner:
    host, pid, started_at = this_process()
    return Owner(id=secrets.token_hex(8), host=host, pid=pid, process_started_at=started_at, worker=worker)


def is_abandoned(state: RunState) -> bool:
    """Whether the run is held by a process that has died or fallen silent."""
    owner = state.owner
    if state.status not in HELD or owner is None:
        return False
    return is_gone(owner.host, owner.pid, owner.process_started_at) or now_ms() - state.at > stale_after_s() * 1000


def observed(state: RunState) -> RunState:
    """The state to show."""
    state = _with_death_inferred(state)
    return replace(state, status="damaged", error=state.damage) if state.damage and state.status in SETTLED else state


def _with_death_inferred(state: RunState) -> RunState:
    """Nobody is left to record a foreground run's death."""
    if (state.owner and state.owner.worker) or not is_abandoned(state):
        return state
    if state.status == "cancel_requested":
        return replace(state, status="cancelled", finished_at=state.at)
    error = f"Its process ended without finishing it. Continue it with `backtape resume {state.run_id}`."
    return replace(state, status="error", finished_at=state.at, error=error if state.plan else str(incomplete(state)))


def incomplete(state: RunState) -> ConflictError:
    """For a run with no plan."""
    return ConflictError(
        f"Run {state.run_id} is being copied or removed, or that was interrupted. "
        f"If it was, clear it away with `backtape rm {state.run_id}`."
    )


async def _found(bus: Bus, run_id: str) -> tuple[RunState, int] | None:
    """The last control event. If that is damaged, or the run has a log and none, one is made from the log."""
    try:
        found = await bus.control.get(checked_name(run_id))
        if found is not None or not (await bus.log.tail(run_id)).events:
            return found
        if found := await bus.control.get(run_id):  # it was created between the two looks
            return found
        revision = 0
    except UnreadableStateError as error:
        revision = error.revision
        if not revision:  # the server cannot read it either
            await bus.check_files()
            with suppress(UnreadableStateError):
                revision = found[1] if (found := await bus.control.get(run_id)) else 0
    return await rebuild_state(bus, run_id, revision) or await bus.control.get(run_id)


async def stored_state(bus: Bus, run_id: str) -> tuple[RunState, int]:
    """As it is stored, with its revision."""
    found = await _found(bus, run_id)
    if found is None or found[0].type == "removed":
        raise NotFoundError(f"There is no run {run_id!r}. `backtape runs` lists them.")
    return found


async def read_state(bus: Bus, run_id: str) -> RunState:
    return observed((await stored_state(bus, run_id))[0])


async def check_id_is_free(bus: Bus, run_id: str) -> int:
    """Returns the revision to create the run at."""
    found = await _found(bus, run_id)
    # A frozen writer can wake and leave events under a removed id. A new run must not take them for its own.
    if found is not None and (found[0].type != "removed" or (await bus.log.tail(run_id)).events):
        raise _taken(run_id)
    return found[1] if found else 0


async def create_state(bus: Bus, run_id: str, owner: Owner | None, **fields: Any) -> RunState:
    """A new run, held by `owner` or else queued. Store what it refers to first, inside `content.pinned()`."""
    revision, now = await check_id_is_free(bus, run_id), now_ms()
    state = RunState(
        type="created" if owner else "queued",
        run_id=run_id,
        status="loading" if owner else "queued",
        at=now,
        created_at=now,
        creation=secrets.token_hex(8),
        started_at=now if owner else None,
        owner=owner,
        **fields,
    )
    if await bus.control.put(state, revision) is None:
        raise _taken(run_id)
    return state


def _taken(run_id: str) -> ConflictError:
    return ConflictError(f"There is a run {run_id!r} already. Choose another id, or `backtape rm {run_id}` first.")


async def change_state(bus: Bus, run_id: str, change: Callable[[RunState], RunState | None]) -> RunState:
    """Applies `change` to the stored state, again if another writer came between. None leaves it as it is."""
    for _ in range(_MAX_RACES):
        state, revision = await stored_state(bus, run_id)
        changed = change(state)
        if changed is None:
            return state
        if await bus.control.put(changed, revision) is not None:
            return changed
    raise BusError(f"Run {run_id} is being changed by too many processes at once. Try again.")


async def record_damage(bus: Bus, seen: RunState, damage: DamageError | None) -> None:
    """Keeps the verdict of a read that began with the state `seen`, so that lists show it. None clears it."""
    verdict = None if damage is None else str(damage)

    def change(state: RunState) -> RunState | None:
        is_same_run = (state.created_at, state.plan) == (seen.created_at, seen.plan)
        return replace(state, type="status", damage=verdict) if is_same_run and state.damage != verdict else None

    if verdict != seen.damage:
        with suppress(BusError, NotFoundError):  # this user may only read, or the run has gone
            if damage:
                await bus.check_files()
            await change_state(bus, seen.run_id, change)


def restarted(state: RunState, owner: Owner | None, **changes: Any) -> RunState:
    """The state once `owner` has claimed the run, or with no owner, once it is queued again."""
    if state.plan is None:
        raise incomplete(state)
    now = now_ms()
    return replace(
        state,
        type="claimed" if owner else "queued",
        status="loading" if owner else "queued",
        at=now,
        started_at=state.started_at or (now if owner else None),
        finished_at=None,
        owner=owner,
        error=None,
        **changes,
    )


async def update_as_owner(bus: Bus, run_id: str, owner: Owner, /, **changes: Any) -> RunState:
    """Records progress or a new status, unless the run has passed to someone else."""

    def change(state: RunState) -> RunState:
        if state.owner != owner:
            raise fenced(run_id)
        if "status" not in changes and changes.get("ticks_done", state.ticks_done) < state.ticks_done:
            return replace(state, type="progress", at=now_ms())  # a heartbeat that newer progress overtook
        updated = replace(state, type="status" if "status" in changes else "progress", at=now_ms(), **changes)
        if updated.status in HELD:
            return replace(updated, status="cancel_requested") if state.status == "cancel_requested" else updated
        if updated.status == "queued" and state.status != "cancel_requested":
            return replace(updated, type="queued", owner=None)
        status = "cancelled" if updated.status == "queued" else updated.status
        return replace(updated, status=status, owner=None, finished_at=updated.at)

    try:
        return await change_state(bus, run_id, change)
    except NotFoundError:
        raise fenced(run_id) from None


def fenced(run_id: str) -> FencedError:
    return FencedError(f"Run {run_id} was taken over or removed by another process, so this one has stopped.")


async def request_cancel(bus: Bus, run_id: str) -> RunState:
    def change(state: RunState) -> RunState | None:
        if state.status == "complete":
            raise ConflictError(f"Run {run_id} is complete, so there is nothing to cancel.")
        if state.status in ("cancelled", "error"):
            return None
        if state.status in HELD and not is_abandoned(state):
            return replace(state, type="status", status="cancel_requested")  # `at` stays: this is no heartbeat
        return replace(state, type="status", status="cancelled", owner=None, at=now_ms(), finished_at=now_ms())

    return await change_state(bus, run_id, change)


async def request_stop(bus: Bus, run_id: str) -> RunState:
    def change(state: RunState) -> RunState:
        if (status := observed(state).status) in SETTLED:
            raise ConflictError(f"Run {run_id} is not under way (its status is {status}), so there is nothing to stop.")
        return replace(state, type="status", stop_requested=True)

    return await change_state(bus, run_id, change)


async def wait_until_settled(bus: Bus, run_id: str, timeout_s: float) -> RunState:
    """The state once the run has ended, or else as it is at the time-out."""
    deadline = time.monotonic() + timeout_s
    while (state := await read_state(bus, run_id)).status not in SETTLED and time.monotonic() < deadline:
        await asyncio.sleep(_POLL_S)
    return state


async def changed_states(bus: Bus, after: int) -> tuple[list[RunState], int]:
    """The stored state of each run that changed after this checkpoint of `bus.epoch`, and the next checkpoint."""
    changes, checkpoint = await bus.control.changes(after)
    states = {state.run_id: state for state, _ in changes}
    for run_id in bus.control.unreadable - states.keys():
        if found := await _found(bus, run_id):
            states[run_id] = found[0]
    return list(states.values()), checkpoint


async def all_states(bus: Bus, with_removed: bool = False) -> dict[str, RunState]:
    """As they are stored, without the cache."""
    states, _ = await changed_states(bus, 0)
    return {state.run_id: state for state in states if with_removed or state.type != "removed"}


async def stateless_runs(bus: Bus, run_ids: Iterable[str]) -> list[str]:
    """Those of these runs, which have logs, that have lost every control event."""
    stateless = []
    for run_id in run_ids:
        with suppress(UnreadableStateError):
            stateless += [] if await bus.control.get(run_id) else [run_id]
    return stateless


async def list_states(session: Session) -> list[RunState]:
    """Every run, newest first: a fold of the control events, carried on from the cache."""
    bus, states, after, epoch = session.bus, {}, 0, session.bus.epoch
    if (cached := await session.cache.latest(f"runs.{bus.identity}", "states")) and cached[0].startswith(f"{epoch} "):
        with suppress(ValueError):
            states, after = msgspec.json.decode(cached[1], type=dict[str, RunState]), int(cached[0].split()[1])
    changes, checkpoint = await changed_states(bus, after)
    if changes:
        states |= {state.run_id: state for state in changes}
        states = {run_id: state for run_id, state in states.items() if state.type != "removed"}
        body = {"states": msgspec.json.encode(states)}
        await session.cache.save(f"runs.{bus.identity}", f"{epoch} {checkpoint}", body)
    runs = (observed(state) for state in states.values() if not is_ask(state))
    return sorted(runs, key=lambda state: (state.created_at, state.run_id), reverse=True)
