"""Appending to one run's log in fenced atomic batches."""

import asyncio
import secrets
from collections.abc import Sequence

from backtape.adapters.bus.jetstream import EXPECT_HEADER, BatchTooLargeError, JetStream, WrongSequenceError
from backtape.adapters.bus.layout import RUNS
from backtape.adapters.bus.link import Link
from backtape.adapters.bus.overflow import STUB_HEADER, store_overflow
from backtape.adapters.bus.wire import header, publication
from backtape.events.digest import Digest
from backtape.events.errors import FencedError
from backtape.events.names import checked_name
from backtape.events.provenance import Provenance

MAX_BATCH_BYTES = 8 << 20

CREATION_HEADER = b"Backtape-Creation"
ORIGIN_HEADER = b"Backtape-Origin"
_FENCE_SUBJECT_HEADER = b"Nats-Expected-Last-Subject-Sequence-Subject: %b\r\n"
_Pending = tuple[bytes, bytes, bytes]  # subject, headers, payload


def run_prefix(run_id: str) -> str:
    return f"backtape.run.{checked_name(run_id)}."


class LogWriter:
    def __init__(self, link: Link, run_id: str, digest: Digest, stream_seq: int, provenance: Provenance | None) -> None:
        self.run_id = run_id
        self.digest = digest  # of what is durable
        self.stream_seq = stream_seq
        self._link = link
        self._prefix = run_prefix(run_id)
        self._headers = _provenance_headers(provenance) if provenance else b""
        self._subjects: dict[str, bytes] = {}
        self._turn = asyncio.Lock()

    async def commit(self, entries: Sequence[tuple[str, bytes]]) -> None:
        """Makes these (type, line) pairs durable. The first batch is sent before this first yields to the loop."""
        async with self._turn:
            digest, room_bytes, subjects = self.digest.copy(), self._link.wire.room_bytes, self._subjects
            batch: list[_Pending] = []
            batch_bytes = 0
            for kind, line in entries:
                digest.add(line)
                headers = b"Backtape-Digest: %b\r\n%b" % (digest.hex().encode(), self._headers)
                if len(line) > room_bytes:
                    line = await store_overflow(self._link, self.run_id, line)
                    headers += STUB_HEADER
                batch.append((subjects.get(kind) or self._new_subject(kind), headers, line))
                batch_bytes += len(line)
                if len(batch) >= self._link.batch_events or batch_bytes >= MAX_BATCH_BYTES:
                    await self._append(batch, digest)
                    batch, batch_bytes = [], 0
            if batch:
                await self._append(batch, digest)

    def _new_subject(self, kind: str) -> bytes:
        self._subjects[kind] = (self._prefix + checked_name(kind, "event type")).encode()
        return self._subjects[kind]

    async def _append(self, batch: list[_Pending], digest: Digest) -> None:
        # Two writers of one run produce the same bytes, so only this id tells whose commit landed.
        commit_id = secrets.token_hex(8).encode()
        whole_run = f"{self._prefix}>"
        rest, stream_seq, in_doubt = batch, self.stream_seq, False
        sent = len(rest)

        async def drop_what_landed(jetstream: JetStream) -> bool:
            """A server whose store fills during a commit keeps the first part of it."""
            nonlocal rest, stream_seq
            tail = await jetstream.last(RUNS, whole_run)
            if tail is None or tail.stream_seq <= stream_seq or commit_id not in tail.headers:
                return False
            landed = next(count for count, (_, headers, _) in enumerate(rest, 1) if headers in tail.headers)
            rest, stream_seq = rest[landed:], tail.stream_seq
            return True

        def compose(reply: bytes) -> bytes:
            fence = EXPECT_HEADER % stream_seq + _FENCE_SUBJECT_HEADER % whole_run.encode()
            return _compose(rest[:sent], fence, commit_id, reply)

        async def attempt(jetstream: JetStream) -> int:
            nonlocal in_doubt, rest, sent, stream_seq
            if in_doubt:
                await drop_what_landed(jetstream)
            in_doubt = True
            while rest:
                sent = min(len(rest), self._link.batch_events)
                try:
                    stream_seq = await jetstream.publish_batch(rest[0][0], compose)
                    rest = rest[sent:]
                except BatchTooLargeError:
                    self._link.batch_events = max(sent // 2, 1)
                except WrongSequenceError:
                    if not await drop_what_landed(jetstream):  # an earlier attempt may have landed late
                        raise FencedError(
                            f"Run {self.run_id} was taken over by another writer or removed, so this one has stopped. "
                            f"See `backtape status {self.run_id}`."
                        ) from None
            return stream_seq

        self.stream_seq = await self._link.run(attempt)
        self.digest = digest.copy()


def _provenance_headers(provenance: Provenance) -> bytes:
    creation, origin = (checked_name(text, "header").encode() for text in provenance)
    return b"%b: %b\r\n%b: %b\r\n" % (CREATION_HEADER, creation, ORIGIN_HEADER, origin)


def provenance_in(headers: bytes) -> Provenance | None:
    """None for an event that an earlier release wrote."""
    creation, origin = header(headers, CREATION_HEADER), header(headers, ORIGIN_HEADER)
    return (
        Provenance(creation.decode(errors="replace"), origin.decode(errors="replace")) if creation and origin else None
    )


def _compose(batch: list[_Pending], fence: bytes, commit_id: bytes, reply: bytes) -> bytes:
    subject, headers, payload = batch[0]
    if len(batch) == 1:
        return publication(subject, reply, headers + fence + b"Backtape-Commit: %b\r\n" % commit_id, payload)
    # The server may still hold half of an earlier attempt, so each has a batch id of its own.
    place = b"Nats-Batch-Id: %b-%b\r\nNats-Batch-Sequence: %%d\r\n" % (commit_id, secrets.token_hex(3).encode())
    parts = [publication(subject, reply, headers + place % 1 + fence, payload)]
    parts += [
        publication(subject, b"", headers + place % number, payload)
        for number, (subject, headers, payload) in enumerate(batch[1:-1], 2)
    ]
    subject, headers, payload = batch[-1]
    parts.append(publication(subject, reply, headers + place % len(batch) + b"Nats-Batch-Commit: 1\r\n", payload))
    return b"".join(parts)
