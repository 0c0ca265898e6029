"""Subscribing to fills, or to any other events."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import NamedTuple

from backtape.adapters.bus import connect
from backtape.events.codec import decode_event
from backtape.events.run import RunEvent
from backtape.service.store.follow import arrivals


class _Received(NamedTuple):
    run_id: str
    event: RunEvent


class Received(_Received):
    """Unpacks to `run_id, event`, and also has the headers `Backtape-Creation` and `Backtape-Origin`."""

    creation: str = ""
    origin: str = ""


async def subscribe(
    run_id: str | None = None, *, types: str | Sequence[str] = (), durable: str | None = None, follow: bool = True
) -> AsyncGenerator[Received, None]:
    """Yields `(run_id, event)` for stored events and then for new ones: of one run until it completes, or of all.

    A `durable` name keeps its place on the bus, so a consumer that was down misses nothing. An event counts as
    handled once the next is asked for; after a crash a few may come again, so drop repeats by `creation` and `seq`.
    `origin` tells a plain run from a sweep's, a fork or an import. Following a damaged run ends in `DamageError`.
    """
    async with connect() as bus, aclosing(arrivals(bus, run_id, types, durable, follow)) as arriving:
        async for arrival in arriving:
            received = Received(arrival.run_id, decode_event(arrival.line))
            received.creation, received.origin = arrival.provenance
            yield received
