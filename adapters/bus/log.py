"""The logs of all runs."""

from collections import Counter
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from backtape.adapters.bus.follow import Delivery, Follower, durable_key
from backtape.adapters.bus.jetstream import message_of, stored_at_ms, stream_seq_of
from backtape.adapters.bus.layout import RUNS
from backtape.adapters.bus.link import Link
from backtape.adapters.bus.overflow import STUB_HEADER, load_overflow, overflow_prefix
from backtape.adapters.bus.reading import end_if_unreadable, last, scan
from backtape.adapters.bus.state import State
from backtape.adapters.bus.wire import header
from backtape.adapters.bus.writer import LogWriter, provenance_in, run_prefix
from backtape.events.codec import decode_envelope
from backtape.events.digest import Digest
from backtape.events.errors import RESTORE, DamageError, NotFoundError
from backtape.events.provenance import Provenance


@dataclass
class StoredLog:
    lines: list[bytes] = field(default_factory=list, repr=False)
    stream_seq: int = 0  # of the last message
    digest: Digest = field(default_factory=Digest)
    provenance: Provenance | None = None
    stored_at: int = 0  # when the server stored the first event


class Tail(NamedTuple):
    events: int
    digest: str | None
    stream_seq: int


class _SegmentUse(msgspec.Struct):
    segment: str


class Log:
    def __init__(self, link: Link, state: State) -> None:
        self._link = link
        self._state = state

    async def read(self, run_id: str) -> StoredLog:
        """The whole log, with each event's number, subject and running digest checked."""
        log, damage = await self.read_sound_part(run_id)
        if damage:
            raise damage
        return log

    async def read_sound_part(self, run_id: str) -> tuple[StoredLog, DamageError | None]:
        """The events before the first that fails a check, and what is wrong with that one."""
        prefix, log = run_prefix(run_id), StoredLog()
        newest = await last(self._link, RUNS, f"{prefix}>")
        through = newest.stream_seq if newest else await end_if_unreadable(self._link, RUNS, f"{prefix}>")
        try:
            async for page in scan(self._link, RUNS, f"{prefix}>", through=through):
                if not log.lines:
                    log.provenance, log.stored_at = provenance_in(page[0][0]), stored_at_ms(page[0][0])
                for headers, line in page:
                    if STUB_HEADER in headers:
                        line = await load_overflow(self._link, run_id, line)
                    _add_checked(log, prefix, headers, line)
                log.stream_seq = stream_seq_of(page[-1])
            if newest and log.stream_seq != newest.stream_seq:
                raise DamageError("it vanished while the log was being read.")
        except DamageError as error:
            if newest and await last(self._link, RUNS, f"{prefix}>") is None:
                raise NotFoundError(f"Run {run_id} was removed while it was being read.") from None
            seq, log.digest = len(log.lines) + 1, Digest(log.lines)
            cause = str(error).removeprefix(f"Run {run_id}: ")
            return log, DamageError(f"Run {run_id} is damaged at event {seq}: {cause} {RESTORE}", seq=seq)
        return log, None

    async def sizes(self) -> Counter[str]:
        """The events of each run that has any, as the server counts them."""
        sizes = Counter[str]()
        for subject, count in (
            await self._link.run(lambda jetstream: jetstream.counts(RUNS, "backtape.run.>"))
        ).items():
            sizes[subject.split(".")[2]] += count
        return sizes

    async def tail(self, run_id: str) -> Tail:
        """What the last message says of the log, unchecked."""
        message = await last(self._link, RUNS, f"{run_prefix(run_id)}>")
        if message is None:
            return Tail(0, None, 0)
        digest = header(message.headers, b"Backtape-Digest")
        events = decode_envelope(message.payload).seq
        return Tail(events, digest.decode(errors="replace") if digest else None, message.stream_seq)

    async def last_line(self, run_id: str) -> bytes | None:
        """The last message's payload, unchecked."""
        message = await last(self._link, RUNS, f"{run_prefix(run_id)}>")
        return None if message is None else bytes(message.payload)

    def writer(self, run_id: str, after: StoredLog | None = None, provenance: Provenance | None = None) -> LogWriter:
        """A writer that continues `after`, or starts the run. It is fenced off if the log ends anywhere else."""
        after = after or StoredLog()
        return LogWriter(self._link, run_id, after.digest.copy(), after.stream_seq, provenance or after.provenance)

    async def purge(self, run_id: str) -> None:
        await self._link.run(lambda jetstream: jetstream.purge(RUNS, f"{run_prefix(run_id)}>"))
        await self._link.run(lambda jetstream: jetstream.purge(RUNS, f"{overflow_prefix(run_id)}.>"))

    async def segments_in_use(self) -> set[str]:
        names: set[str] = set()
        async for page in scan(self._link, RUNS, "backtape.run.*.ticks_replayed"):
            for frame in page:
                try:
                    names.add(msgspec.json.decode(frame[1], type=_SegmentUse).segment)
                except (ValueError, RecursionError):
                    raise DamageError(
                        f"An event on {message_of(frame).subject} cannot be read, so the segments in use are unknown. "
                        "Verify that run, and restore or remove it."
                    ) from None
        return names

    def follow(
        self,
        run_id: str | None = None,
        types: Sequence[str] = (),
        *,
        durable: str | None = None,
        follow: bool = True,
        after: int = 0,
    ) -> AsyncGenerator[Delivery, None]:
        """Events in order. Close the generator (`contextlib.aclosing`) to save a durable's position exactly."""
        return Follower(self._link, self._state, run_id, types, durable).deliveries(after, follow)

    async def drop_durable(self, name: str) -> bool:
        """Whether there was one."""
        return await self._state.delete(durable_key(name))


def _add_checked(log: StoredLog, prefix: str, headers: bytes, line: bytes) -> None:
    envelope = decode_envelope(line)
    log.digest.add(line)
    if envelope.seq != log.digest.events:
        raise DamageError(f"it is missing or out of order, and event {envelope.seq} stands in its place.")
    if f"Backtape-Digest: {log.digest.hex()}\r\n".encode() not in headers:
        raise DamageError("its bytes do not match the digest that was stored with it.")
    if f"Nats-Subject: {prefix}{envelope.type}\r\n".encode() not in headers:
        raise DamageError(f"it is a {envelope.type!r} event on the subject of another type.")
    log.lines.append(line)
