"""A whole bus into a folder, while it runs: every run with its ticks and code, the records, and the feeds."""

from contextlib import suppress

from msgspec import Struct

from backtape.adapters.backup_folder import BackupFolder, FeedMessage, RecordCopy, RecordsCopy
from backtape.adapters.bus import Bus
from backtape.events.control import SETTLED, RunState
from backtape.events.errors import ConflictError, DamageError, InputError, NotFoundError
from backtape.events.provenance import provenance_of
from backtape.service.store.copies import Copier
from backtape.service.store.references import names_in
from backtape.service.store.registry import all_states, observed
from backtape.service.store.stored_run import read_run

# Leases, sign-ins, caches and places in a stream, which mean nothing later or elsewhere.
_PASSING_KEYS = ("pin.", "reclaimer", "worker.", "pool.floor", "sessions.", "durable.", "encoded.", "pool.latency")


class Backup(Struct, frozen=True, kw_only=True):
    """True when every run is in the folder."""

    ok: bool
    folder: str
    runs: int  # in the folder now
    copied: int  # of those, the new and the changed
    records: int  # of sweeps, jobs, skills, budgets and users
    errors: list[str]

    def __bool__(self) -> bool:
        return self.ok


async def back_up(bus: Bus, folder: BackupFolder) -> Backup:
    """Adds to what the folder holds. A copy goes only if its run was removed, never because the bus has lost it."""
    folder.create()
    copier, errors, copied, records = Copier(bus, folder, check=True), [], 0, 0
    try:
        records = await _copy_records(bus, folder, copier)  # first, so that no job is ahead of its runs
    except DamageError as error:
        errors.append(f"The records were not copied. {error}")
    await _copy_feeds(bus, folder)
    states = await all_states(bus, with_removed=True)
    for state in states.values():
        try:
            if state.plan or state.plan_lost:
                copied += await _copy_run(bus, folder, copier, state)
        except (NotFoundError, ConflictError):
            continue  # removed meanwhile
        except (DamageError, InputError) as error:
            kept = "Its earlier copy stays." if folder.run_file(state).exists() else "`export` saves its sound part."
            errors.append(f"Run {state.run_id} was not copied. {error} {kept}")
    for state in states.values():
        if state.type == "removed":
            folder.run_file(state).unlink(missing_ok=True)
    await folder.prune()
    runs = len(folder.run_files())
    return Backup(ok=not errors, folder=str(folder.path), runs=runs, copied=copied, records=records, errors=errors)


async def _copy_run(bus: Bus, folder: BackupFolder, copier: Copier, state: RunState) -> bool:
    """Whether there was anything new."""
    with suppress(DamageError):
        kept, _ = folder.read_run(folder.run_file(state))
        if kept.state == state and observed(state).status in SETTLED:
            async with folder.locked():
                await copier.copy_content((), {kind: set(names) for kind, names in kept.content.items()})
            return False
    run = await read_run(bus, state.run_id)
    if provenance_of(run.state) != provenance_of(state):
        state = run.state  # its id was taken again
    await copier.copy_run(run, state if state.plan == run.state.plan else run.state)
    return True


async def _copy_records(bus: Bus, folder: BackupFolder, copier: Copier) -> int:
    records = [
        RecordCopy(record.key, record.value, record.written_at)
        for record in await bus.state.records()
        if record.value is not None and not record.key.startswith(_PASSING_KEYS)
    ]
    with suppress(DamageError):
        # An empty bus is more likely lost than emptied, and an unreadable record is not a deleted one.
        unreadable = await bus.state.unreadable()
        records += [kept for kept in folder.read_records().records if not records or kept.key in unreadable]
    await copier.list_content()
    async with folder.locked():
        names = names_in(b" ".join(record.key.encode() + b" " + record.value for record in records))
        folder.write_records(RecordsCopy(records=records, content=await copier.copy_content(names)))
    return len(records)


async def _copy_feeds(bus: Bus, folder: BackupFolder) -> None:
    if messages := [FeedMessage(feed, payload) async for feed, payload in bus.feeds.messages()]:
        folder.write_feeds(messages)
