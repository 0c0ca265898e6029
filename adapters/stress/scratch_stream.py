"""A throw-away stream on the configured bus, written to as a run's log is: in atomic batches, to disk."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial

from backtape.adapters.bus import connect
from backtape.adapters.bus.jetstream import JetStream, NoStreamError
from backtape.adapters.bus.wire import publication
from backtape.adapters.logs import get_logger
from backtape.adapters.stress.results import ensure_stream
from backtape.events.errors import BusError

SCRATCH_PREFIX = "BACKTAPE_SCRATCH_"
_EVENT = b'{"type":"scratch","padding":"%b"}' % (b"x" * 169)  # 200 bytes, about the size of a fill
_MAX_BYTES = 64 << 20
_MAX_AGE_NS = 60 * 10**9  # empties a stream whose process was killed
_CLOCK_SKEW_S = 3_600
_REMOVAL_LIMIT_S = 5.0


@asynccontextmanager
async def scratch_commits(batch: int, timeout_s: float, needed_s: float) -> AsyncIterator[Callable[[], Awaitable[int]]]:
    """Yields a function that makes one attempt at one commit of `batch` events, on a connection of its own."""
    # The name says when it may be removed by others, should this process die first.
    token = f"{int(time.time() + needed_s + timeout_s + _CLOCK_SKEW_S)}_{secrets.token_hex(4)}"
    name, subject = SCRATCH_PREFIX + token, f"backtape.scratch.{token}"
    async with connect() as bus:
        link = bus._link
        config = {
            "name": name,
            "subjects": [subject],
            "storage": "file",
            "allow_atomic": True,
            "max_bytes": _MAX_BYTES,
            "max_age": _MAX_AGE_NS,
            "num_replicas": link.settings.replicas,
        }

        async def commit() -> int:
            jetstream = JetStream(await link.ready(), timeout_s, replicated=True)
            return await jetstream.publish_batch(subject.encode(), partial(_batch, subject.encode(), batch))

        try:
            await link.run(_remove_expired)
            await link.run(partial(ensure_stream, config=config))
            yield commit
        finally:
            try:
                await asyncio.wait_for(link.run(partial(_remove, name=name)), _REMOVAL_LIMIT_S)
            except (BusError, TimeoutError):
                get_logger().warning("scratch stream left for a later stress run to remove", stream=name)


def _batch(subject: bytes, size: int, reply: bytes) -> bytes:
    batch_id = secrets.token_hex(8).encode()
    parts = []
    for number in range(1, size + 1):
        headers = b"Nats-Batch-Id: %b\r\nNats-Batch-Sequence: %d\r\n" % (batch_id, number)
        if number == size:
            headers += b"Nats-Batch-Commit: 1\r\n"
        parts.append(publication(subject, reply if number in (1, size) else b"", headers, _EVENT))
    return b"".join(parts)


async def _remove(jetstream: JetStream, name: str) -> None:
    with suppress(NoStreamError):
        await jetstream.call(f"STREAM.DELETE.{name}")


async def _remove_expired(jetstream: JetStream) -> None:
    listing = await jetstream.call("STREAM.NAMES", {"subject": "backtape.scratch.*"})
    for name in listing.get("streams") or ():
        expiry = name.removeprefix(SCRATCH_PREFIX).partition("_")[0]
        if name.startswith(SCRATCH_PREFIX) and expiry.isdecimal() and int(expiry) < time.time():
            await _remove(jetstream, name)
