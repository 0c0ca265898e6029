"""Removing a run, and reclaiming the content that nothing refers to any more."""

import re
from contextlib import aclosing

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.processes import now_ms
from backtape.events.control import HELD, RunState
from backtape.events.errors import BusError, ConflictError, DamageError
from backtape.service.session import Session
from backtape.service.store.registry import change_state, incomplete, is_abandoned, read_state

_HASH = re.compile(rb"(?<![0-9a-f])[0-9a-f]{64}(?![0-9a-f])")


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
    found = await bus.control.get(run_id)
    return found is not None and found[0].type == "removed" and bool((await bus.log.tail(run_id)).events)


async def remove_run(session: Session, run_id: str) -> None:
    """The id stays taken until the log is gone, so an interrupted removal is seen and can be repeated."""
    bus = session.bus
    if await has_leftovers(bus, run_id):
        await bus.log.purge(run_id)
        return

    def condemned(state: RunState) -> RunState:
        check_removable(state)
        error = str(incomplete(state))
        return replace(state, type="status", status="error", error=error, at=now_ms(), plan=None, owner=None)

    def removed(state: RunState) -> RunState | None:
        if state.plan or state.owner:
            return None  # someone else finished the removal, and the id is in use again
        return RunState(type="removed", run_id=run_id, status="cancelled", at=now_ms(), created_at=state.created_at)

    try:
        await change_state(bus, run_id, condemned)
    except BusError:
        # A full store takes no new record until something is purged, and removing runs is how room is made.
        check_removable(await read_state(bus, run_id))
        await bus.log.purge(run_id)
        await bus.control.forget_history(run_id)
        await change_state(bus, run_id, condemned)
    await bus.log.purge(run_id)
    await change_state(bus, run_id, removed)
    await bus.control.forget_history(run_id)
    await session.cache.forget(run_id)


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
    return Reclaimed(segments=len(unused["ticks"]), blobs=len(unused["blob"]), bytes=size, dry_run=dry_run)


async def _names_in_use(bus: Bus, blobs: set[str]) -> set[str]:
    """Any hash in a record or a run's state, and any in a blob so named. No kind of record need be known here."""
    states, _ = await bus.control.changes(0)
    records = [msgspec.json.encode(state) for state, _ in states]
    records += [key.encode() + b" " + value for key, (value, _) in (await bus.state.items()).items()]
    in_use = await bus.log.segments_in_use()
    found = _hashes_in(b" ".join(records))
    while new := found - in_use:
        in_use |= new
        try:
            async with aclosing(bus.content.get_many("blob", new & blobs)) as named:
                found = {name async for blob in named for name in _hashes_in(blob)}
        except DamageError as error:
            raise DamageError(f"Nothing was reclaimed, because what is in use is unknown. {error}") from None
    return in_use


def _hashes_in(data: bytes) -> set[str]:
    return {name.decode() for name in _HASH.findall(data)}
