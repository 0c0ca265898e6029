"""Bringing back from a backup what the bus lacks. Nothing sound is overwritten, so it is safe to repeat."""

from collections.abc import Sequence
from contextlib import suppress

from msgspec import Struct
from msgspec.structs import replace

from backtape.adapters.backup_folder import BackupFolder, Names, RunCopy
from backtape.adapters.bus import Bus
from backtape.adapters.processes import now_ms
from backtape.events.codec import decode_envelope
from backtape.events.control import HELD, REBUILT_LABEL, RunState
from backtape.events.errors import ConflictError, DamageError, InputError, NotFoundError
from backtape.events.provenance import provenance_of
from backtape.service.store.damage import read_checked
from backtape.service.store.registry import incomplete, is_abandoned, new_owner, stored_state

_USERS = "users."


class Restored(Struct, frozen=True, kw_only=True):
    """True when all that the folder holds is now on the bus."""

    ok: bool
    folder: str
    restored: list[str]  # the runs that were absent, damaged or behind their copy
    unchanged: int  # the runs that were here already
    records: int
    warnings: list[str]
    errors: list[str]

    def __bool__(self) -> bool:
        return self.ok


async def restore_from(bus: Bus, folder: BackupFolder) -> Restored:
    if not folder.exists:
        raise NotFoundError(f"There is no backup in {folder.path}. Name a folder that `backtape backup` wrote.")
    restorer = _Restorer(bus, folder)
    async with bus.content.pinned():
        await restorer.restore_all()
    return Restored(
        ok=not restorer.errors,
        folder=str(folder.path),
        restored=restorer.restored,
        unchanged=restorer.unchanged,
        records=restorer.records,
        warnings=restorer.warnings,
        errors=restorer.errors,
    )


class _Restorer:
    def __init__(self, bus: Bus, folder: BackupFolder) -> None:
        self.restored: list[str] = []
        self.warnings: list[str] = []
        self.errors: list[str] = []
        self.unchanged = self.records = 0
        self._bus, self._folder = bus, folder
        self._sound: dict[str, int] = {}
        self._stored: set[str] = set()

    async def restore_all(self) -> None:
        created = {}
        for file in self._folder.run_files():
            try:
                created[file] = self._folder.read_head(file).state.created_at
            except (DamageError, InputError) as error:
                self.errors.append(str(error))
        for file in sorted(created, key=created.__getitem__, reverse=True):  # of runs with one id, the newest gets it
            try:
                await self._restore_run(*self._folder.read_run(file))
            except (DamageError, InputError) as error:
                self.errors.append(f"Run {file.name.partition('.')[0]} was not restored. {error}")
        for restore in (self._restore_feeds, self._restore_records):  # jobs last, for workers act on them at once
            try:
                await restore()
            except (DamageError, InputError) as error:
                self.errors.append(str(error))

    async def _restore_run(self, copy: RunCopy, lines: list[bytes]) -> None:
        bus, run_id = self._bus, copy.state.run_id
        try:
            here, revision = await stored_state(bus, run_id)
        except NotFoundError:
            here, revision = None, found[1] if (found := await bus.control.get(run_id)) else 0
        is_same = here is not None and provenance_of(here).creation == provenance_of(copy.state).creation
        log, _ = await bus.log.read_sound_part(run_id)
        shared = min(len(log.lines), len(lines))
        if here and not is_same and not (REBUILT_LABEL in here.labels and log.lines[:shared] == lines[:shared]):
            self.warnings.append(f"Another run has the id {run_id}, so the copy of the earlier one was left out.")
            return
        if here and here.status in HELD and not is_abandoned(here):
            self.unchanged += 1
            return
        was_mended = await self._restore_content(copy.content)
        if here and await self._is_sound(run_id):
            is_poorer = REBUILT_LABEL in here.labels.keys() - copy.state.labels.keys()
            if len(log.lines) > len(lines) or (len(log.lines) == len(lines) and not is_poorer):
                self.restored += [run_id] if was_mended or here.damage else []
                self.unchanged += not (was_mended or here.damage)
                return
        if len(log.lines) > len(lines):
            raise ConflictError(f"Its copy has {len(lines):,} events, and {len(log.lines):,} are still sound here.")
        if here:
            here, revision = await stored_state(bus, run_id)  # checking it may have marked it
        await _replace_run(bus, _as_after_a_crash(copy.state), lines, revision)
        self.restored.append(run_id)
        if here and here.events > len(lines):
            self.warnings.append(
                f"Run {run_id} had {here.events:,} events, and its copy has only the first {len(lines):,}. "
                f"`backtape resume {run_id}` makes the rest again."
            )

    async def _is_sound(self, run_id: str) -> bool:
        with suppress(DamageError, ConflictError):
            await read_checked(self._bus, run_id, self._sound)
            return True
        return False

    async def _restore_content(self, content: Names) -> bool:
        """Whether any was lacking."""
        was_lacking = False
        for kind, names in content.items():
            for name in (name for name in names if name not in self._stored):
                try:
                    await self._bus.content.get(kind, name)
                except DamageError:
                    await self._bus.content.put(kind, self._folder.read_content(kind, name))
                    was_lacking = True
                self._stored.add(name)
        return was_lacking

    async def _restore_records(self) -> None:
        copy, state = self._folder.read_records(), self._bus.state
        await self._restore_content(copy.content)
        here = {record.key: record for record in await state.records()}
        # A user who is absent from a bus that has others was more likely removed than lost.
        has_users = any(key.startswith(_USERS) for key in here)
        for record in copy.records:
            present = here.get(record.key)
            if present is None and has_users and record.key.startswith(_USERS):
                name = record.key.removeprefix(_USERS)
                self.warnings.append(f"The user {name} was left out. If that is wrong, `backtape users add {name}`.")
            elif (
                present is None
                or (present.value is None and not record.key.startswith(_USERS))
                or (present.written_at < record.written_at and present.value != record.value)
            ):
                await state.put(record.key, record.value)
                self.records += 1

    async def _restore_feeds(self) -> None:
        here = await self._bus.feeds.names()
        for message in self._folder.read_feeds():
            if message.feed not in here:
                await self._bus.feeds.publish(message.feed, message.payload)


def _as_after_a_crash(state: RunState) -> RunState:
    """Whoever held the run when it was copied does not hold this one."""
    if state.status not in HELD:
        return state
    state, was_on_worker = replace(state, type="status", owner=None), bool(state.owner and state.owner.worker)
    if state.status == "cancel_requested":
        return replace(state, status="cancelled", finished_at=state.at)
    if was_on_worker:
        return replace(state, type="queued", status="queued")
    error = f"It was under way when it was backed up. Continue it with `backtape resume {state.run_id}`."
    return replace(state, status="error", finished_at=state.at, error=error)


async def _replace_run(bus: Bus, state: RunState, lines: Sequence[bytes], revision: int) -> None:
    """Puts this log and state in place of whatever has the id. If it is interrupted, it can be repeated."""
    run_id, error = state.run_id, str(incomplete(state))
    held = replace(state, type="created", status="loading", at=now_ms(), plan=None, owner=new_owner(), error=error)
    if (taken := await bus.control.put(replace(held, events=0, digest=None), revision)) is not None:
        try:
            await bus.log.purge(run_id)
            writer = bus.log.writer(run_id, provenance=provenance_of(state))
            await writer.commit([(decode_envelope(line).type, line) for line in lines])
        except BaseException:
            with suppress(Exception):
                await bus.control.put(replace(held, status="error", owner=None, events=0, digest=None), taken)
            raise
        if await bus.control.put(replace(state, damage=None), taken) is not None:
            return
    raise ConflictError(f"Run {run_id} was changed by another process meanwhile. Try again.")
