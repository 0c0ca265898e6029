"""All that was published for paper trading, as a backup needs it."""

from collections.abc import AsyncIterator
from functools import partial

from backtape.adapters.bus.jetstream import JetStream, message_of
from backtape.adapters.bus.layout import FEEDS
from backtape.adapters.bus.link import Link
from backtape.adapters.bus.reading import scan
from backtape.events.names import checked_name

_PREFIX = "backtape.feed."


class Feeds:
    def __init__(self, link: Link) -> None:
        self._link = link

    async def names(self) -> set[str]:
        subjects = await self._link.run(lambda jetstream: jetstream.subjects(FEEDS, f"{_PREFIX}*"))
        return {subject.removeprefix(_PREFIX) for subject in subjects}

    async def messages(self) -> AsyncIterator[tuple[str, bytes]]:
        """Each with its feed's name, oldest first."""
        async for page in scan(self._link, FEEDS, f"{_PREFIX}*"):
            for message in map(message_of, page):
                yield message.subject.removeprefix(_PREFIX), message.payload

    async def publish(self, name: str, payload: bytes) -> None:
        subject = _PREFIX + checked_name(name, "feed name")
        await self._link.run(partial(JetStream.publish, subject=subject, headers=b"", payload=payload))
