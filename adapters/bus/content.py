"""Tick segments and blobs, each stored once under the SHA-256 of its bytes."""

import asyncio
import re
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial

from backtape.adapters.bus.jetstream import EXPECT_HEADER, JetStream, Message, WrongSequenceError
from backtape.adapters.bus.layout import CONTENT, PARTS_HEADER, abandon
from backtape.adapters.bus.link import Link
from backtape.adapters.bus.pins import Pins
from backtape.adapters.bus.reading import last
from backtape.adapters.bus.state import State
from backtape.adapters.bus.wire import header
from backtape.events.digest import content_name
from backtape.events.errors import RESTORE, DamageError, InputError, did_you_mean

_KINDS = {"ticks": "tick segment", "blob": "stored file"}
_NAME = re.compile(r"[0-9a-f]{64}")
_UPLOADS_IN_FLIGHT = 8
_READ_AHEAD = 3


class Upload:
    """Stores in the background while the caller prepares the next piece."""

    def __init__(self, link: Link, kind: str) -> None:
        self._link = link
        self._kind = kind
        self.in_flight: deque[asyncio.Task[None]] = deque()

    async def add(self, data: bytes) -> str:
        name, room = content_name(data), self._link.wire.room_bytes
        subject = _subject(self._kind, name)
        if len(data) <= room:
            await self._start(subject, b"", data)
            return name
        # The head goes first, so that the parts of an interrupted upload are listed and can be reclaimed.
        starts = range(0, len(data), room)
        await self._start(subject, b"%b: %d\r\n" % (PARTS_HEADER, len(starts)), b"")
        for index, start in enumerate(starts):
            await self._start(f"{_parts_prefix(self._kind, name)}{index}", b"", data[start : start + room])
        return name

    async def _start(self, subject: str, headers: bytes, payload: bytes) -> None:
        while self.in_flight and (self.in_flight[0].done() or len(self.in_flight) >= _UPLOADS_IN_FLIGHT):
            await self.in_flight.popleft()
        store = partial(_store, subject=subject, headers=headers, payload=payload)
        self.in_flight.append(asyncio.create_task(self._link.run(store)))
        await asyncio.sleep(0)  # lets it reach the socket before the caller takes the loop back


async def _store(jetstream: JetStream, subject: str, headers: bytes, payload: bytes) -> None:
    try:
        await jetstream.publish(subject, headers + EXPECT_HEADER % 0, payload)
    except WrongSequenceError:
        stored = await jetstream.last(CONTENT, subject)
        parts = header(b"\r\n" + headers, PARTS_HEADER)
        if stored is None or stored.payload != payload or header(stored.headers, PARTS_HEADER) != parts:
            await jetstream.publish(subject, headers, payload)


class Content:
    def __init__(self, link: Link, state: State) -> None:
        self._link = link
        self._pins = Pins(state, link.settings.patience_s)

    async def put(self, kind: str, data: bytes) -> str:
        """Stores the data unless a sound copy is there, and returns its name."""
        async with self.upload(kind) as upload:
            return await upload.add(data)

    @asynccontextmanager
    async def upload(self, kind: str) -> AsyncIterator[Upload]:
        """All that was added is durable once the block ends."""
        upload = Upload(self._link, _checked_kind(kind))
        try:
            yield upload
            while upload.in_flight:
                await upload.in_flight.popleft()
        finally:
            await abandon(upload.in_flight)

    async def get(self, kind: str, name: str) -> bytes:
        pieces = [message.payload async for message in self._pieces(kind, name)]
        data = b"".join(pieces)
        if not pieces or content_name(data) != name:
            raise DamageError(
                f"The {_KINDS[kind]} {name} {'was altered' if pieces else 'is missing'}. "
                f"{RESTORE} Running the same spec again also mends it.",
                segment=name,
            )
        return data

    async def get_many(self, kind: str, names: Iterable[str]) -> AsyncGenerator[bytes, None]:
        """In order, reading a few ahead."""
        ahead: deque[asyncio.Task[bytes]] = deque()
        try:
            for name in names:
                ahead.append(asyncio.create_task(self.get(kind, name)))
                if len(ahead) > _READ_AHEAD:
                    await asyncio.sleep(0)  # sends the new request, even if the oldest is already answered
                    yield await ahead.popleft()
            while ahead:
                yield await ahead.popleft()
        finally:
            await abandon(ahead)

    async def names(self, kind: str) -> set[str]:
        pattern = f"backtape.{_checked_kind(kind)}.*"
        subjects = await self._link.run(lambda jetstream: jetstream.subjects(CONTENT, pattern))
        return set(filter(_NAME.fullmatch, (subject.rpartition(".")[2] for subject in subjects)))

    async def size(self, kind: str, name: str) -> int:
        return sum([len(message.payload) async for message in self._pieces(kind, name)])

    async def remove(self, kind: str, names: Iterable[str]) -> int:
        """Returns the bytes freed. Call it inside `reclaiming`."""
        freed_bytes = 0
        for name in names:
            sizes = [len(message.payload) async for message in self._pieces(kind, name)]
            await self._pins.confirm_reclaiming()
            patterns = [f"{_parts_prefix(kind, name)}*"] if len(sizes) > 1 else []
            for pattern in [*patterns, _subject(kind, name)]:
                await self._link.run(partial(JetStream.purge, stream=CONTENT, pattern=pattern))
            freed_bytes += sum(sizes)
        return freed_bytes

    def pinned(self) -> AbstractAsyncContextManager[None]:
        """Keeps reclaimers out while content is stored and the reference to it is published."""
        return self._pins.pinned()

    def reclaiming(self) -> AbstractAsyncContextManager[None]:
        """Excludes every pin and every other reclaimer."""
        return self._pins.reclaiming()

    async def _pieces(self, kind: str, name: str) -> AsyncIterator[Message]:
        head = await last(self._link, CONTENT, _subject(kind, name))
        if head is None:
            return
        yield head
        parts = header(head.headers, PARTS_HEADER) or b""
        for index in range(int(parts) if parts.isdigit() else 0):
            part = await last(self._link, CONTENT, f"{_parts_prefix(kind, name)}{index}")
            if part is None:
                return
            yield part


def _checked_kind(kind: str) -> str:
    if kind not in _KINDS:
        raise InputError(f"{kind!r} is not a kind of content. {did_you_mean(kind, _KINDS)}")
    return kind


def _subject(kind: str, name: str) -> str:
    if not _NAME.fullmatch(name):
        raise DamageError(f"{name[:80]!r} is not the name of stored content, which is a SHA-256.", segment=name)
    return f"backtape.{_checked_kind(kind)}.{name}"


def _parts_prefix(kind: str, name: str) -> str:
    return f"backtape.part.{kind}.{name}."
