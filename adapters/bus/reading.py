"""Reading ranges of a stream. Any replica may serve a page, so each read is held to an end that the leader named."""

import asyncio
from collections.abc import AsyncGenerator
from functools import partial

from backtape.adapters.bus.jetstream import JetStream, Message, TooManySubjectsError, message_of, stream_seq_of
from backtape.adapters.bus.layout import abandon
from backtape.adapters.bus.link import Link
from backtape.adapters.bus.wire import Frame, TransientError
from backtape.events.errors import DamageError

_SUBJECTS_PER_REQUEST = 1_000  # the server allows 1,024
_SHORT_GAP = 500  # up to this many messages, reading them all is cheaper than finding each subject's last


async def last(link: Link, stream: str, pattern: str) -> Message | None:
    return await link.run(lambda jetstream: jetstream.last(stream, pattern))


async def scan(
    link: Link, stream: str, pattern: str, after: int = 0, through: int | None = None
) -> AsyncGenerator[list[Frame], None]:
    """Pages of the matching messages, in order, up to the stream sequence `through` or else the present end."""
    if through is None:
        newest = await last(link, stream, pattern)
        through = newest.stream_seq if newest else 0
    if after >= through:
        return

    def fetch(after: int) -> asyncio.Task[list[Frame]]:
        return asyncio.create_task(link.run(partial(_next_page, stream=stream, pattern=pattern, after=after)))

    coming = fetch(after)
    try:
        while after < through and (frames := await coming):
            after = stream_seq_of(frames[-1])
            if after < through:
                coming = fetch(after)
                await asyncio.sleep(0)  # the server gathers the next page while the caller works on this one
            while frames and stream_seq_of(frames[-1]) > through:
                frames.pop()
            if frames:
                yield frames
    finally:
        await abandon([coming])


async def _next_page(jetstream: JetStream, stream: str, pattern: str, after: int) -> list[Frame]:
    request = {"seq": after + 1, "next_by_subj": pattern}
    if frames := await jetstream.page(stream, request):
        return frames
    newest = await jetstream.last(stream, pattern)
    if newest is None or newest.stream_seq <= after:
        return []  # the rest was purged
    if frames := await jetstream.page(stream, request):
        return frames
    if jetstream.replicated:
        raise TransientError("a replica is behind")
    raise DamageError(f"The server cannot read {pattern} after message {after} of {stream}. Check its disk and log.")


async def latest(link: Link, stream: str, pattern: str, after: int = 0) -> list[Message]:
    """The last message of each matching subject, if it is newer than `after`, as of one moment, oldest first."""

    async def attempt(jetstream: JetStream) -> list[Message]:
        newest = await jetstream.last(stream, pattern)
        if newest is None or newest.stream_seq <= after:
            return []
        if after and newest.stream_seq - after <= _SHORT_GAP:
            pages = scan(link, stream, pattern, after, newest.stream_seq)
            found = [message_of(frame) async for page in pages for frame in page]
        else:
            try:
                found = await _last_of_each(jetstream, stream, [pattern], after, newest.stream_seq)
            except TooManySubjectsError:
                found = await _last_of_many(jetstream, stream, pattern, after, newest)
        by_subject = {message.subject: message for message in found}
        return sorted(by_subject.values(), key=lambda message: message.stream_seq)

    return await link.run(attempt)


async def _last_of_many(jetstream: JetStream, stream: str, pattern: str, after: int, newest: Message) -> list[Message]:
    subjects = [subject for subject in await jetstream.subjects(stream, pattern) if subject != newest.subject]
    found: list[Message] = []
    for start in range(0, len(subjects) or 1, _SUBJECTS_PER_REQUEST):
        # Every request asks for the newest message too, which shows that its replica has caught up.
        chosen = [*subjects[start : start + _SUBJECTS_PER_REQUEST], newest.subject]
        found += await _last_of_each(jetstream, stream, chosen, after, newest.stream_seq)
    return found


async def _last_of_each(
    jetstream: JetStream, stream: str, patterns: list[str], after: int, through: int
) -> list[Message]:
    found: list[Message] = []
    while after < through:
        frames = await jetstream.page(stream, {"multi_last": patterns, "seq": after + 1, "up_to_seq": through})
        if not frames or stream_seq_of(frames[-1]) <= after:
            raise TransientError("a replica is behind")
        found += map(message_of, frames)
        after = found[-1].stream_seq
    return found
