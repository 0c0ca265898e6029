"""Events over the message limit: the line is stored in parts, and a stub takes its place in the log."""

from functools import partial

import msgspec

from backtape.adapters.bus.jetstream import JetStream
from backtape.adapters.bus.layout import RUNS
from backtape.adapters.bus.link import Link
from backtape.adapters.bus.reading import last
from backtape.events.codec import decode_envelope
from backtape.events.digest import content_name
from backtape.events.errors import DamageError

STUB_HEADER = b"Backtape-Overflow: 1\r\n"


class Stub(msgspec.Struct, frozen=True):
    type: str
    seq: int
    at: int
    sha256: str
    stored_at: str  # part n is on this subject followed by `.n`, counting from 0
    parts: int


def overflow_prefix(run_id: str) -> str:
    return f"backtape.overflow.{run_id}"


async def store_overflow(link: Link, run_id: str, line: bytes) -> bytes:
    """Returns the stub. The parts are named by hash, so a fenced writer cannot spoil those of its successor."""
    envelope, name, room = decode_envelope(line), content_name(line), link.wire.room_bytes
    stored_at = f"{overflow_prefix(run_id)}.{name}"
    starts = range(0, len(line), room)
    for index, start in enumerate(starts):
        part = line[start : start + room]
        await link.run(partial(JetStream.publish, subject=f"{stored_at}.{index}", headers=b"", payload=part))
    return msgspec.json.encode(Stub(envelope.type, envelope.seq, envelope.at, name, stored_at, len(starts)))


async def load_overflow(link: Link, run_id: str, stub_line: bytes) -> bytes:
    try:
        stub = msgspec.json.decode(stub_line, type=Stub)
    except (ValueError, RecursionError) as error:
        raise DamageError(f"Run {run_id}: the stub of a large event cannot be read: {error}.") from None
    parts: list[bytes] = []
    for index in range(stub.parts if stub.sha256.isalnum() else 0):
        part = await last(link, RUNS, f"{overflow_prefix(run_id)}.{stub.sha256}.{index}")
        if part is None:
            break
        parts.append(part.payload)
    line = b"".join(parts)
    if content_name(line) != stub.sha256:
        raise DamageError(f"Run {run_id}: a part of event {stub.seq} is missing or was altered.", seq=stub.seq)
    return line
