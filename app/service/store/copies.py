"""One run's copy in a backup folder."""

import asyncio
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from backtape.adapters.backup_folder import KINDS, BackupFolder, Names, RunCopy
from backtape.adapters.bus import Bus
from backtape.adapters.logs import get_logger
from backtape.events.calls import ModelCall
from backtape.events.control import REBUILT_LABEL, Owner, RunState
from backtape.events.errors import BacktapeError, DamageError, InputError, NotFoundError
from backtape.service.store.references import reachable
from backtape.service.store.stored_run import StoredRun, read_run


class Copier:
    def __init__(self, bus: Bus, folder: BackupFolder, check: bool = False) -> None:
        """With `check`, what the folder has already is read, and replaced if it has rotted."""
        self._bus, self._folder, self._check = bus, folder, check
        self._stored: dict[str, set[str]] = {kind: set() for kind in KINDS}
        self._copied: set[str] = set()

    async def copy_run(self, run: StoredRun, state: RunState) -> None:
        with suppress(DamageError):
            kept, _ = self._folder.read_run(self._folder.run_file(state))
            if kept.events > len(run.events) or REBUILT_LABEL in state.labels.keys() - kept.state.labels.keys():
                raise InputError(f"The backup holds more of run {state.run_id} than the bus does. Restore it.")
        assert state.plan is not None
        needed = {"ticks": {ref.name for ref in run.segments}, "blob": {state.plan, *run.blobs}}
        if any(names - self._stored[kind] for kind, names in needed.items()):
            await self.list_content()
        async with self._folder.locked():
            content = await self.copy_content(needed["blob"], needed)
            state = replace(state, damage=None)
            copy = RunCopy(state=state, events=len(run.events), digest=run.log.digest.hex(), content=content)
            await asyncio.to_thread(self._folder.write_run, copy, run.log.lines)

    async def list_content(self) -> None:
        self._stored = {kind: await self._bus.content.names(kind) for kind in KINDS}

    async def copy_content(self, names: Iterable[str], needed: dict[str, set[str]] | None = None) -> Names:
        """What is `needed`, and whatever `names` lead to. Call it inside `folder.locked()`."""
        reached = await reachable(self._bus, set(names), self._stored["blob"])
        content = {kind: sorted(reached & self._stored[kind] | (needed or {}).get(kind, set())) for kind in KINDS}
        for kind, listed in content.items():
            for name in listed:
                if not self._folder.has_content(kind, name, check=self._check and name not in self._copied):
                    data = await self._bus.content.get(kind, name)
                    await asyncio.to_thread(self._folder.write_content, kind, data)
                self._copied.add(name)
        return content


async def copy_if_paid(bus: Bus, run_id: str, owner: Owner, ending: Mapping[str, Any]) -> None:
    """Into the home's backup folder, with the changes that its state is about to get. Failing costs only a warning."""
    try:
        run = await read_run(bus, run_id)
        if run.state.owner == owner and any(isinstance(event, ModelCall) for event in run.events):
            (folder := BackupFolder()).create()
            await Copier(bus, folder).copy_run(run, replace(run.state, type="status", **ending))
    except NotFoundError:
        pass
    except (BacktapeError, OSError) as error:
        get_logger().warning(f"Run {run_id} uses a model, and was not copied to the backup folder. {error}")
