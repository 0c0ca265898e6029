"""Compare-and-set on one subject, exactly once even if the acknowledgement is lost."""

import secrets

from backtape.adapters.bus.jetstream import EXPECT_HEADER, JetStream, WrongSequenceError, stream_seq_of
from backtape.adapters.bus.layout import STATE, STATE_HISTORY
from backtape.adapters.bus.link import Link
from backtape.adapters.bus.reading import scan
from backtape.events.errors import BusError


async def swap(
    link: Link, stream: str, subject: str, payload: bytes, revision: int | None, headers: bytes = b""
) -> int | None:
    """The new revision, or None if the subject's last message was not `revision`. With no revision, just writes."""
    mark = b"Nats-Msg-Id: %b\r\n" % secrets.token_hex(12).encode()
    headers += mark if revision is None else mark + EXPECT_HEADER % revision
    attempts = 0

    async def attempt(jetstream: JetStream) -> int:
        nonlocal attempts
        attempts += 1
        return await jetstream.publish(subject, headers, payload)

    try:
        return await link.run(attempt)
    except WrongSequenceError:
        if attempts == 1:
            return None
    later = 0
    async for page in scan(link, stream, subject, revision or 0):
        later += len(page)
        for frame in page:
            if mark in frame[0]:
                return stream_seq_of(frame)
    if stream == STATE and later >= STATE_HISTORY:
        raise BusError(
            f"The connection failed during a write to {subject}, which has changed too often since to tell whether "
            "the write landed. Check its value before trying again."
        )
    return None
