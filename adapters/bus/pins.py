"""A shared and exclusive lock between those who store content and those who reclaim it.

Each side writes its own lease and then looks for the other's, so at least one sees the other. The reclaimer is the
one that steps back, so nested pins cannot deadlock.
"""

import asyncio
import random
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import msgspec

from backtape.adapters.bus.layout import abandon
from backtape.adapters.bus.state import State
from backtape.adapters.processes import is_gone, now_ms, this_host, this_process
from backtape.events.errors import BusError, ConflictError

RENEW_EVERY_S = 5.0
REMOTE_LEASE_S = 60.0
_LOCAL_LEASE_MS = 30 * 60_000  # a holder seen to be alive may just have a busy loop
_LONGEST_RECLAIM_S = 600.0
_PINS = "pin"
_RECLAIMER = "reclaimer"


class _Holder(msgspec.Struct, frozen=True):
    host: str
    pid: int
    started_at: int
    renewed_at: int


def _holder_record() -> bytes:
    return msgspec.json.encode(_Holder(*this_process(), now_ms()))


class _Lease:
    def __init__(self, state: State, key: str, revision: int) -> None:
        self._state = state
        self._key = key
        self._revision: int | None = revision
        self._renewed_at = time.monotonic()
        self._turn = asyncio.Lock()

    async def confirm(self) -> None:
        async with self._turn:
            if self._revision and time.monotonic() - self._renewed_at >= RENEW_EVERY_S:
                self._revision = await self._state.put(self._key, _holder_record(), self._revision)
                self._renewed_at = time.monotonic()
        if self._revision is None:
            raise BusError(
                "This process was silent for so long that its hold on stored content expired. Run the command again."
            )

    @asynccontextmanager
    async def held(self) -> AsyncIterator[None]:
        renewer = asyncio.create_task(self._keep_renewing())
        try:
            yield
            await self.confirm()
        finally:
            with suppress(BusError, TimeoutError):  # a lease that cannot be given back expires
                try:
                    async with asyncio.timeout(RENEW_EVERY_S), self._turn:
                        if self._revision:
                            await self._state.delete(self._key, self._revision)
                finally:
                    await abandon([renewer])

    async def _keep_renewing(self) -> None:
        while self._revision:
            await asyncio.sleep(RENEW_EVERY_S)
            with suppress(BusError):
                await self.confirm()


class Pins:
    def __init__(self, state: State, patience_s: float) -> None:
        self._state = state
        self._patience_s = patience_s
        self._reclaiming: _Lease | None = None

    @asynccontextmanager
    async def pinned(self) -> AsyncIterator[None]:
        key, sightings = f"{_PINS}.{secrets.token_hex(12)}", _Sightings(self._state)
        async with _Lease(self._state, key, await self._state.put(key, _holder_record()) or 0).held():
            deadline = time.monotonic() + _LONGEST_RECLAIM_S
            while await sightings.reclaimer_is_live():
                await _pause(deadline, "Another command is reclaiming stored content")
            yield

    @asynccontextmanager
    async def reclaiming(self) -> AsyncIterator[None]:
        sightings = _Sightings(self._state)
        deadline = time.monotonic() + REMOTE_LEASE_S + self._patience_s
        while True:
            free = not await sightings.any_pin_is_live() and not await sightings.reclaimer_is_live()
            if free and (revision := await self._state.put(_RECLAIMER, _holder_record(), 0)):
                lease = _Lease(self._state, _RECLAIMER, revision)
                async with lease.held():
                    if not await sightings.any_pin_is_live():
                        self._reclaiming = lease
                        try:
                            yield
                        finally:
                            self._reclaiming = None
                        return
            await _pause(deadline, "Other commands are storing or reclaiming content")

    async def confirm_reclaiming(self) -> None:
        """Stops a reclaimer whose lease has expired before it removes anything more."""
        if self._reclaiming:
            await self._reclaiming.confirm()


class _Sightings:
    """Judges others' leases. One from another host expires once seen unchanged for long, so clocks need not agree."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._first_seen: dict[str, tuple[int, float]] = {}

    async def reclaimer_is_live(self) -> bool:
        found = await self._state.get(_RECLAIMER)
        return found is not None and await self._is_live(_RECLAIMER, *found)

    async def any_pin_is_live(self) -> bool:
        verdicts = [await self._is_live(key, *found) for key, found in (await self._state.items(_PINS)).items()]
        return any(verdicts)

    async def _is_live(self, key: str, record: bytes, revision: int) -> bool:
        holder = msgspec.json.decode(record, type=_Holder)
        if self._first_seen.get(key, (0, 0.0))[0] != revision:
            self._first_seen[key] = revision, time.monotonic()
        if holder.host == this_host():
            silent_ms = now_ms() - holder.renewed_at
            expired = silent_ms > _LOCAL_LEASE_MS or is_gone(holder.host, holder.pid, holder.started_at)
        else:
            expired = time.monotonic() - self._first_seen[key][1] > REMOTE_LEASE_S
        return not (expired and await self._state.delete(key, revision))


async def _pause(deadline: float, cause: str) -> None:
    if time.monotonic() > deadline:
        raise ConflictError(f"{cause}, and the wait for that ran out. Try again later.")
    await asyncio.sleep(random.uniform(0.02, 0.08))
