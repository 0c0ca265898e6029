"""Small mutable records in one key-value bucket."""

import asyncio
import random
import re
from collections.abc import Callable
from typing import NamedTuple

from backtape.adapters.bus.jetstream import Message, stored_at_ms
from backtape.adapters.bus.layout import STATE, STATE_PREFIX
from backtape.adapters.bus.link import Link
from backtape.adapters.bus.reading import last, latest, read_latest
from backtape.adapters.bus.swap import swap
from backtape.adapters.bus.wire import header
from backtape.events.errors import BusError, InputError

_KEY = re.compile(r"[A-Za-z0-9_=/-]+(\.[A-Za-z0-9_=/-]+)*")
_MAX_KEY_LENGTH = 512
_MAX_RACES = 1_000
_TOMBSTONE = b"KV-Operation: PURGE\r\nNats-Rollup: sub\r\nNats-TTL: 10m\r\n"


class Record(NamedTuple):
    key: str
    value: bytes | None  # None marks a deletion, for ten minutes
    written_at: int  # by the server's clock


class State:
    def __init__(self, link: Link) -> None:
        self._link = link

    async def get(self, key: str) -> tuple[bytes, int] | None:
        """The value and its revision."""
        message = await last(self._link, STATE, _subject(key))
        return (message.payload, message.stream_seq) if message and _is_value(message) else None

    async def put(self, key: str, value: bytes, revision: int | None = None) -> int | None:
        """The new revision, or None if `revision` is given and is not the present one. 0 means "must not exist"."""
        if revision == 0:
            return await self._create(key, value)
        return await swap(self._link, STATE, _subject(key), value, revision)

    async def update(self, key: str, change: Callable[[bytes | None], bytes | None]) -> bytes | None:
        """Applies `change` once to the present value and returns what it wrote, or None if `change` returned None."""
        for races in range(_MAX_RACES):
            value, revision = await self.get(key) or (None, 0)
            changed = change(value)
            if changed is None or await self.put(key, changed, revision) is not None:
                return changed
            await asyncio.sleep(random.uniform(0, min(0.002 * races, 0.05)))
        raise BusError(f"The record {key} kept changing under {_MAX_RACES} attempts to update it. Use fewer writers.")

    async def delete(self, key: str, revision: int | None = None) -> bool:
        """Whether this call removed it."""
        for _ in range(_MAX_RACES):
            found = await self.get(key)
            if found is None or revision not in (None, found[1]):
                return False
            if await swap(self._link, STATE, _subject(key), b"", found[1], _TOMBSTONE) is not None:
                return True
        raise BusError(f"The record {key} kept changing under {_MAX_RACES} attempts to delete it. Stop its writer.")

    async def items(self, prefix: str | None = None) -> dict[str, tuple[bytes, int]]:
        """Every record under `prefix.`, or else every record, by its whole key."""
        pattern = f"{STATE_PREFIX}>" if prefix is None else f"{_subject(prefix.removesuffix('.'))}.>"
        messages = await latest(self._link, STATE, pattern)
        return {
            message.subject.removeprefix(STATE_PREFIX): (message.payload, message.stream_seq)
            for message in messages
            if _is_value(message)
        }

    async def records(self) -> list[Record]:
        """All of them, oldest first."""
        return [
            Record(
                message.subject.removeprefix(STATE_PREFIX),
                message.payload if _is_value(message) else None,
                stored_at_ms(message.headers),
            )
            for message in await latest(self._link, STATE, f"{STATE_PREFIX}>")
        ]

    async def unreadable(self) -> list[str]:
        """The keys whose value is damaged. They read as absent."""
        subjects = (await read_latest(self._link, STATE, f"{STATE_PREFIX}>")).unreadable
        return [subject.removeprefix(STATE_PREFIX) for subject in subjects]

    async def _create(self, key: str, value: bytes) -> int | None:
        for _ in range(_MAX_RACES):  # goes round again only if a tombstone came or expired meanwhile
            message = await last(self._link, STATE, _subject(key))
            if message and _is_value(message):
                break
            if revision := await swap(self._link, STATE, _subject(key), value, message.stream_seq if message else 0):
                return revision
        return None


def _subject(key: str) -> str:
    if len(key) > _MAX_KEY_LENGTH or not _KEY.fullmatch(key):
        raise InputError(f"{key[:80]!r} is not a valid key. Use letters, digits, '-' and '_', in parts joined by dots.")
    return STATE_PREFIX + key


def _is_value(message: Message) -> bool:
    return header(message.headers, b"KV-Operation") is None
