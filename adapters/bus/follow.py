"""Following run events, with a position that can outlive the process.

A durable's position is a record in the state bucket. A JetStream consumer would hold back the events that a killed
reader had fetched until their `ack_wait` ran out, and deliver later ones first.
"""

import asyncio
import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import msgspec

from backtape.adapters.bus.jetstream import JetStream, message_of, stored_at, stream_seq_of
from backtape.adapters.bus.layout import RUNS, STATE, STATE_PREFIX, stream_id
from backtape.adapters.bus.link import Link
from backtape.adapters.bus.overflow import STUB_HEADER, load_overflow
from backtape.adapters.bus.reading import last, scan
from backtape.adapters.bus.state import State
from backtape.adapters.bus.writer import provenance_in
from backtape.adapters.logs import get_logger
from backtape.events.codec import checked_types
from backtape.events.errors import BusError, ConflictError, DamageError
from backtape.events.names import checked_name
from backtape.events.provenance import Provenance

_SAVE_EVERY_S = 0.05
_LAST_SAVE_S = 3.0
_POLL_S = (0.005, 0.1)  # from just after an event to a quiet stream


class _Delivery(NamedTuple):
    run_id: str
    stream_seq: int
    line: bytes


class Delivery(_Delivery):
    """Unpacks to three, as it always has."""

    headers = b""

    @property
    def provenance(self) -> Provenance | None:
        return provenance_in(self.headers)


class _Position(msgspec.Struct, frozen=True):
    run_id: str | None
    types: tuple[str, ...]
    stream: str  # a position means nothing in a stream that was made anew
    stream_seq: int
    stored_at: str = ""  # of that message; tells it from one that took its sequence after a loss


def durable_key(name: str) -> str:
    return f"durable.{checked_name(name, 'durable name')}"


class Follower:
    def __init__(self, link: Link, state: State, run_id: str | None, types: Sequence[str], durable: str | None) -> None:
        self._types = checked_types(types)
        run_token = "*" if run_id is None else checked_name(run_id)
        self._pattern = f"backtape.run.{run_token}.{self._types[0] if len(self._types) == 1 else '*'}"
        self._link, self._state, self._run_id, self._durable = link, state, run_id, durable
        self._key = None if durable is None else durable_key(durable)
        self._stream = ""
        self._done = self._saved = 0  # stream sequences: handled by the caller, and recorded as such
        self._saved_at = 0.0
        self._done_headers = b""
        self._done_stored_at = ""  # from the record, until an event has been handled
        self._epoch = ""  # in which the position was last checked

    async def deliveries(self, after: int, follow: bool) -> AsyncGenerator[Delivery, None]:
        self._stream, end = await self._stream_end()
        self._done = max(after, await self._load())
        try:
            while True:
                await self._step_back_if_reused(end)
                async for page in scan(self._link, RUNS, self._pattern, self._done):
                    if self._epoch != self._link.epoch:
                        break
                    for frame in page:
                        subject, stream_seq, headers, line = message_of(frame)
                        _, _, run_id, kind = subject.split(".")
                        if not self._types or kind in self._types:
                            whole = await self._resolved(run_id, line) if STUB_HEADER in headers else line
                            if whole is not None:
                                delivery = Delivery(run_id, stream_seq, whole)
                                delivery.headers = headers
                                yield delivery
                        self._done, self._done_headers = stream_seq, headers
                        if self._key and time.monotonic() - self._saved_at > _SAVE_EVERY_S:
                            await self._save()
                await self._save()
                if self._epoch != self._link.epoch:
                    continue
                if not follow:
                    return
                end = await self._next_end(end)
        finally:
            with suppress(BusError, ConflictError, TimeoutError):  # at worst, some events are delivered again
                async with asyncio.timeout(_LAST_SAVE_S):
                    await self._save()

    async def _step_back_if_reused(self, end: int) -> None:
        """A stream that lost its end gives those sequences to new events, which a position from before would skip."""
        if self._epoch == self._link.epoch and self._done <= end:
            return
        self._epoch, handled_at = self._link.epoch, self._handled_at()
        if not (self._done and handled_at):
            return
        position = await self._link.run(partial(_true_position, stream_seq=self._done, handled_at=handled_at))
        if position < self._done:
            get_logger().warning(
                "The store has lost events that this subscriber had handled. It goes on with those stored since. "
                "`backtape verify --all` names the damaged runs."
            )
            ahead, self._done = self._done, position
            if self._key:
                await self._state.update(
                    self._key, lambda old: self._record() if self._position_in(old) <= ahead else None
                )
                self._saved = position

    def _handled_at(self) -> str:
        return stored_at(self._done_headers) or self._done_stored_at

    async def _resolved(self, run_id: str, stub: bytes) -> bytes | None:
        try:
            return await load_overflow(self._link, run_id, stub)
        except DamageError:
            if await last(self._link, RUNS, f"backtape.run.{run_id}.>") is None:
                return None  # the run was removed after this page was read
            raise

    async def _stream_end(self) -> tuple[str, int]:
        info = await self._link.run(lambda jetstream: jetstream.call(f"STREAM.INFO.{RUNS}"))
        return stream_id(info), info["state"]["last_seq"]

    async def _next_end(self, end: int) -> int:
        pause_s, longest_s = _POLL_S
        while True:
            await asyncio.sleep(pause_s)
            stream, new_end = await self._stream_end()
            if stream != self._stream:
                self._stream, self._done, self._saved = stream, 0, -1
                return new_end
            if new_end != end or self._epoch != self._link.epoch:
                return new_end
            pause_s = min(2 * pause_s, longest_s)

    async def _load(self) -> int:
        if self._key is None:
            return 0
        await self._state.put(self._key, self._record(), revision=0)
        found = await last(self._link, STATE, STATE_PREFIX + self._key)
        self._saved = self._position_in(found.payload or None if found else None)
        assert found is not None
        # An earlier release kept no time, but it wrote the record just after the event.
        self._done_stored_at = msgspec.json.decode(found.payload, type=_Position).stored_at or stored_at(found.headers)
        return self._saved

    async def _save(self) -> None:
        if self._key and self._done != self._saved:
            await self._state.update(
                self._key, lambda old: self._record() if self._position_in(old) < self._done else None
            )
            self._saved, self._saved_at = self._done, time.monotonic()

    def _record(self) -> bytes:
        return msgspec.json.encode(_Position(self._run_id, self._types, self._stream, self._done, self._handled_at()))

    def _position_in(self, record: bytes | None) -> int:
        if record is None:
            raise ConflictError(f"The durable {self._durable!r} was dropped while in use. Start it again.")
        try:
            position = msgspec.json.decode(record, type=_Position)
        except ValueError:
            raise DamageError(f"The position of the durable {self._durable!r} cannot be read. Drop it.") from None
        if (position.run_id, position.types) != (self._run_id, self._types):
            runs = f"run {position.run_id}" if position.run_id else "all runs"
            raise ConflictError(
                f"The durable {self._durable!r} follows {', '.join(position.types) or 'all'} events of {runs}. "
                "Ask for the same events, use another name, or drop it first."
            )
        return position.stream_seq if position.stream == self._stream else 0


async def _true_position(jetstream: JetStream, stream_seq: int, handled_at: str) -> int:
    """`stream_seq`, or else the last sequence before the events that were stored after `handled_at`."""
    there = await jetstream.page(RUNS, {"seq": stream_seq, "next_by_subj": ">", "batch": 1})
    if there and stream_seq_of(there[0]) == stream_seq and stored_at(there[0][0]) == handled_at:
        return stream_seq
    end = await jetstream.end(RUNS)
    since = await jetstream.page(RUNS, {"start_time": handled_at, "next_by_subj": ">"})
    newer = (stream_seq_of(frame) - 1 for frame in since if stored_at(frame[0]) != handled_at)
    return min(stream_seq, end, next(newer, end))
