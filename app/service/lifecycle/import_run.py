"""Storing an export that has been checked. Its state is made here, from the log: none of it comes from the file."""

from contextlib import suppress

from backtape.adapters.archive import ArchiveReader
from backtape.adapters.bus import Bus
from backtape.events.control import RunState
from backtape.events.errors import ConflictError, DamageError, NotFoundError
from backtape.events.export import blob_member, ticks_member
from backtape.service.lifecycle.create import traded_ticks
from backtape.service.lifecycle.export import Transfer
from backtape.service.lifecycle.import_checks import Vetted, read_content
from backtape.service.store.damage import read_checked
from backtape.service.store.registry import create_state, new_owner, read_state
from backtape.service.store.stored_run import StoredRun, copy_history, read_run


async def store_import(bus: Bus, archive: ArchiveReader, vetted: Vetted, run_id: str, origin: str) -> Transfer:
    """Importing a run that is here already changes nothing, save that it restores lost ticks and code."""
    run = vetted.run
    async with bus.content.pinned():
        state = await _same_run(bus, run, run_id)
        async with bus.content.upload("ticks") as upload:
            for ref in run.segments:
                await upload.add(read_content(archive, ticks_member(ref.name), ref.name))
        for name in run.blobs:
            await bus.content.put("blob", read_content(archive, blob_member(name), name))
        if state and state.damage:
            await read_checked(bus, run_id)  # which clears the mark
            state = await read_state(bus, run_id)
        state = state or await _create(bus, vetted, run_id, origin)
    ticks = sum(ref.ticks for ref in run.segments)
    return Transfer(run_id=run_id, digest=run.digest, status=state.status, events=len(run.events), ticks=ticks)


async def _same_run(bus: Bus, run: StoredRun, run_id: str) -> RunState | None:
    """None if the id is free."""
    with suppress(DamageError, ConflictError):
        try:
            here = await read_run(bus, run_id)
        except NotFoundError:
            return None
        if (here.digest, here.config, here.segments) == (run.digest, run.config, run.segments):
            return here.state
    raise ConflictError(
        f"There is a run {run_id!r} already, and its log is not this export's. "
        f"Import it under another name with --id, or `backtape rm {run_id}` first."
    )


async def _create(bus: Bus, vetted: Vetted, run_id: str, origin: str) -> RunState:
    run = vetted.run
    held = await create_state(
        bus,
        run_id,
        new_owner(),
        agent=run.latest_config.agent.name,
        ticks_total=traded_ticks(run.segments),
        imported=True,
        model=vetted.model,
        versions=run.state.versions,
        labels={"imported_from": origin},
    )
    status = "complete" if vetted.is_complete else "cancelled"
    return await copy_history(bus, held, run.plan, run.events, run.log.lines, status=status, **vetted.progress)
