"""Committed events as they arrive, for one run or for all."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

from backtape.adapters.bus import Bus, Delivery
from backtape.events.errors import NotFoundError
from backtape.service.store.registry import read_state

_POLL_S = 0.1


async def deliveries(
    bus: Bus, run_id: str | None, types: Sequence[str], durable: str | None, follow: bool
) -> AsyncGenerator[Delivery, None]:
    """Following one run waits for it to appear, outlasts its pauses and failures, and ends when it is complete."""
    after, is_last_pass = 0, False
    while not is_last_pass:
        is_last_pass = run_id is None or await _is_complete(bus, run_id, may_be_absent=follow) or not follow
        endless = follow and run_id is None
        async with aclosing(bus.log.follow(run_id, types, durable=durable, follow=endless, after=after)) as stored:
            async for delivery in stored:
                yield delivery
                after = delivery.stream_seq
        await asyncio.sleep(0 if is_last_pass else _POLL_S)


async def _is_complete(bus: Bus, run_id: str, may_be_absent: bool) -> bool:
    try:
        return (await read_state(bus, run_id)).status == "complete"
    except NotFoundError:
        if may_be_absent:
            return False
        raise
