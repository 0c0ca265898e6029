"""Mending runs from the blocks that were kept when the embedded server cut them.

Most of what it discards is sound. None of it is trusted: an event has to fit its run's digest, and content its hash.
"""

from pathlib import Path

from backtape.adapters.bus import Bus
from backtape.adapters.bus.kept_blocks import KeptBlocks
from backtape.events.control import HELD
from backtape.events.digest import Digest
from backtape.events.errors import DamageError, InputError
from backtape.service.lifecycle.restore import Restored, replace_run
from backtape.service.store.damage import read_checked
from backtape.service.store.registry import all_states, is_abandoned, stored_state


async def restore_from_blocks(bus: Bus, folder: Path) -> Restored:
    blocks, restored, errors, unchanged = KeptBlocks(folder), [], [], 0
    sound: dict[str, int] = {}
    async with bus.content.pinned():
        for kind, data in blocks.content():
            await bus.content.put(kind, data)
        for run_id, state in (await all_states(bus)).items():
            if not state.damage or (state.status in HELD and not is_abandoned(state)):
                unchanged += 1
                continue
            try:
                await _mend_log(bus, blocks, run_id)
                await read_checked(bus, run_id, sound)
                restored.append(run_id)
            except (DamageError, InputError) as error:
                errors.append(f"The kept blocks do not mend run {run_id}. {error}")
    return Restored(
        ok=not errors, folder=str(folder), restored=restored, unchanged=unchanged, records=0, warnings=[], errors=errors
    )


async def _mend_log(bus: Bus, blocks: KeptBlocks, run_id: str) -> None:
    state, revision = await stored_state(bus, run_id)
    log, _ = await bus.log.read_sound_part(run_id)
    stored = [(delivery.headers, delivery.line) async for delivery in bus.log.follow(run_id, follow=False)]
    lines = blocks.continued(run_id, log.lines, stored)
    if len(lines) > len(log.lines) and Digest(lines[: state.events]).hex() == state.digest:
        await replace_run(bus, state, lines, revision)
