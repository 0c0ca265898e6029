"""Reading ranges of a stream. Any replica may serve a page, so each read is held to an end that the leader named."""

import asyncio
from collections.abc import AsyncGenerator
from functools import partial
from typing import NamedTuple

from backtape.adapters.bus.jetstream import JetStream, Message, TooManySubjectsError, message_of, stream_seq_of
from backtape.adapters.bus.layout import abandon, all_of
from backtape.adapters.bus.link import Link
from backtape.adapters.bus.wire import Frame, TransientError

_SUBJECTS_PER_REQUEST = 1_000  # the server allows 1,024
_SHORT_GAP = 500  # up to this many messages, reading them all is cheaper than finding each subject's last
_EMPTY_PAGES = 8  # in a row, before the pause that a retry brings


class Latest(NamedTuple):
    messages: list[Message]  # oldest first
    through: int  # the stream sequence up to which nothing is left out
    unreadable: list[str]  # subjects whose last message the server has, and finds damaged


class _GapError(Exception):
    """A subject's last message was not served: it is damaged, or a replica lags."""


async def last(link: Link, stream: str, pattern: str) -> Message | None:
    return await link.run(lambda jetstream: jetstream.last(stream, pattern))


async def end_if_unreadable(link: Link, stream: str, pattern: str) -> int:
    """For a pattern with no last message, which is also the server's answer if that is damaged. 0 if it has none."""

    async def attempt(jetstream: JetStream) -> int:
        return await jetstream.end(stream) if await jetstream.counts(stream, pattern) else 0

    return await link.run(attempt)


async def scan(
    link: Link, stream: str, pattern: str, after: int = 0, through: int | None = None
) -> AsyncGenerator[list[Frame], None]:
    """Pages of the matching messages, in order, up to the stream sequence `through` or else the present end."""
    if through is None:
        newest = await last(link, stream, pattern)
        through = newest.stream_seq if newest else await end_if_unreadable(link, stream, pattern)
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
        return []  # the rest was purged, or cannot be read
    for _ in range(_EMPTY_PAGES):
        if frames := await jetstream.page(stream, request):
            return frames
    raise TransientError("a replica or a mirror is behind")


async def latest(link: Link, stream: str, pattern: str) -> list[Message]:
    return (await read_latest(link, stream, pattern)).messages


async def read_latest(link: Link, stream: str, pattern: str, after: int = 0) -> Latest:
    """The last message of each matching subject, if it is newer than `after`."""

    async def attempt(jetstream: JetStream) -> Latest:
        newest = await jetstream.last(stream, pattern)
        if newest is None:
            return await _one_by_one(jetstream, stream, pattern, after)
        if newest.stream_seq <= after:
            return Latest([], newest.stream_seq, [])
        try:
            if after and newest.stream_seq - after <= _SHORT_GAP:
                pages = scan(link, stream, pattern, after, newest.stream_seq)
                found = [message_of(frame) async for page in pages for frame in page]
            else:
                try:
                    found = await _last_of_each(jetstream, stream, [pattern], after, newest.stream_seq)
                except TooManySubjectsError:
                    found = await _last_of_many(jetstream, stream, pattern, after, newest)
        except _GapError:
            return await _one_by_one(jetstream, stream, pattern, after)
        by_subject = {message.subject: message for message in found}
        return Latest(sorted(by_subject.values(), key=lambda message: message.stream_seq), newest.stream_seq, [])

    return await link.run(attempt)


async def _one_by_one(jetstream: JetStream, stream: str, pattern: str, after: int) -> Latest:
    """Slow, and from the leader. A damaged message ends a batched read, and here costs only its own subject."""
    if not await jetstream.counts(stream, pattern):
        return Latest([], after, [])
    through = await jetstream.end(stream)
    subjects = await jetstream.subjects(stream, pattern)
    lasts: list[Message | None] = []
    for start in range(0, len(subjects), 100):
        lasts += await all_of(jetstream.last(stream, subject) for subject in subjects[start : start + 100])
    unserved = [subject for subject, message in zip(subjects, lasts, strict=True) if message is None]
    unreadable = [subject for subject in unserved if await jetstream.counts(stream, subject)]  # or else just purged
    found = [message for message in lasts if message and message.stream_seq > after]
    return Latest(sorted(found, key=lambda message: message.stream_seq), through, unreadable)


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
        request = {"multi_last": patterns, "seq": after + 1, "up_to_seq": through}
        frames, status = await jetstream.page_and_status(stream, request)
        if not frames or stream_seq_of(frames[-1]) <= after or status == 404:
            raise _GapError
        found += map(message_of, frames)
        after = found[-1].stream_seq
    return found
