"""Removing a run, and reclaiming the content that nothing refers to any more."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from backtape.adapters.backup_folder import drop_copy
from backtape.adapters.bus import Bus, UnreadableStateError
from backtape.adapters.processes import now_ms
from backtape.events.control import HELD, RunState
from backtape.events.errors import BusError, ConflictError, DamageError, StoreFullError
from backtape.service.session import Session
from backtape.service.store.origins import asks_kept
from backtape.service.store.references import names_in, reachable
from backtape.service.store.registry import all_states, change_state, incomplete, is_abandoned, read_state
from backtape.service.store.segments import forget_encodings

T = TypeVar("T")


class Reclaimed(Struct, frozen=True, kw_only=True):
    """What was freed, or in a dry run what would be."""

    segments: int
    blobs: int
    bytes: int
    dry_run: bool


def check_removable(state: RunState) -> None:
    if state.status in HELD and not is_abandoned(state):
        raise ConflictError(f"Run {state.run_id} is {state.status}. Cancel it first, or add --force.")


async def has_leftovers(bus: Bus, run_id: str) -> bool:
    """Whether a writer that was frozen while its run was removed has committed since."""
    with suppress(UnreadableStateError):
        found = await bus.control.get(run_id)
        return found is not None and found[0].type == "removed" and bool((await bus.log.tail(run_id)).events)
    return False


async def with_room(bus: Bus, work: Callable[[], Awaitable[T]]) -> T:
    """For work that frees room, and has to write first. On a full disk it is given the embedded server's reserve."""
    try:
        return await work()
    except StoreFullError:
        if not await bus.make_room():
            raise
    try:
        return await work()
    finally:
        bus.keep_room()


async def remove_run(session: Session, run_id: str) -> None:
    """The id stays taken until the log is gone, so an interrupted removal is seen and can be repeated."""
    await with_room(session.bus, lambda: _remove(session.bus, run_id))
    await session.cache.forget(run_id)


async def _remove(bus: Bus, run_id: str) -> None:
    if await has_leftovers(bus, run_id):
        await bus.log.purge(run_id)
        return

    check_removable(run := await read_state(bus, run_id))
    for ask_id, is_kept in (await asks_kept(bus, run)).items():
        if is_kept:
            await _remove(bus, ask_id)

    def condemned(state: RunState) -> RunState:
        check_removable(state)
        gone: dict[str, Any] = {"plan": None, "owner": None, "damage": None, "plan_lost": False}
        return replace(state, type="status", status="error", error=str(incomplete(state)), at=now_ms(), **gone)

    def removed(state: RunState) -> RunState | None:
        if state.plan or state.owner:
            return None  # someone else finished the removal, and the id is in use again
        known: dict[str, Any] = {"created_at": state.created_at, "creation": state.creation}
        return RunState(type="removed", run_id=run_id, status="cancelled", at=now_ms(), **known)

    try:
        state = await change_state(bus, run_id, condemned)
    except BusError:
        if bus.embedded:
            raise
        # A full store takes no new record until something is purged, and removing runs is how room is made.
        check_removable(await read_state(bus, run_id))
        await bus.log.purge(run_id)
        await bus.control.forget_history(run_id)
        state = await change_state(bus, run_id, condemned)
    drop_copy(state)
    await bus.log.purge(run_id)
    await change_state(bus, run_id, removed)
    await bus.control.forget_history(run_id)


async def reclaim_content(bus: Bus, dry_run: bool = False) -> Reclaimed:
    """Safe beside live runs: whoever stores content holds a pin until a record names it, and this waits for pins."""
    async with bus.content.reclaiming():
        stored = {kind: await bus.content.names(kind) for kind in ("ticks", "blob")}
        in_use = await _names_in_use(bus, stored["blob"])
        unused = {kind: sorted(names - in_use) for kind, names in stored.items()}
        if dry_run:
            size = sum([await bus.content.size(kind, name) for kind, names in unused.items() for name in names])
        else:
            size = sum([await bus.content.remove(kind, names) for kind, names in unused.items()])
            await forget_encodings(bus, set(unused["ticks"]))
    return Reclaimed(segments=len(unused["ticks"]), blobs=len(unused["blob"]), bytes=size, dry_run=dry_run)


async def _names_in_use(bus: Bus, blobs: set[str]) -> set[str]:
    records = [msgspec.json.encode(state) for state in (await all_states(bus)).values()]
    records += [key.encode() + b" " + value for key, (value, _) in (await bus.state.items()).items()]
    try:
        return await bus.log.segments_in_use() | await reachable(bus, names_in(b" ".join(records)), blobs)
    except DamageError as error:
        raise DamageError(f"Nothing was reclaimed, because what is in use is unknown. {error}") from None
