"""Reading a feed from the stream that keeps it."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import NamedTuple

from backtape.adapters.bus import Bus
from backtape.adapters.bus.jetstream import stream_seq_of
from backtape.adapters.bus.layout import FEEDS
from backtape.adapters.bus.reading import last, scan
from backtape.adapters.bus.wire import Frame, header
from backtape.events.names import checked_name
from backtape.events.times import to_ms


class Published(NamedTuple):
    position: int
    stored_at: int  # by the server's clock
    payload: bytes


def feed_subject(name: str) -> str:
    return f"backtape.feed.{checked_name(name, 'feed name')}"


async def last_position(bus: Bus, name: str) -> int:
    newest = await last(bus._link, FEEDS, feed_subject(name))
    return newest.stream_seq if newest else 0


async def read_feed(bus: Bus, name: str, after: int) -> AsyncGenerator[list[Published], None]:
    """Pages of the messages after a position, up to the present end."""
    async with aclosing(scan(bus._link, FEEDS, feed_subject(name), after)) as pages:
        async for page in pages:
            yield list(map(_published, page))


def _published(frame: Frame) -> Published:
    return Published(stream_seq_of(frame), to_ms((header(frame[0], b"Nats-Time-Stamp") or b"").decode()), frame[1])
