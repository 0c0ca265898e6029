"""Moves a run's events from the journal to the bus, one commit in flight while the engine works on."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from backtape.adapters.bus import LogWriter
from backtape.engine.journal import Entry, Journal
from backtape.events.base import Event
from backtape.service.runner.pace import Spend

BATCH_EVENTS = 1_000
COMMIT_EVERY_S = 0.2

Progress = dict[str, Any]  # fields of a RunState
Listener = Callable[[Sequence[Event]], Awaitable[None]]


class Committer:
    def __init__(self, writer: LogWriter, journal: Journal, on_durable: Listener, spend: Spend) -> None:
        self.progress: Progress = {}  # never ahead of what is durable; replaced whole, for the pulse's thread reads it
        self.writer = writer
        self._journal = journal
        self._spend = spend
        self._on_durable = on_durable
        self._in_flight: asyncio.Task[None] | None = None
        self._last_commit = time.monotonic()

    async def keep_up(self, reached: Progress) -> None:
        """Called between ticks. Commits when a batch is full or has waited long enough."""
        if len(self._journal.pending) >= BATCH_EVENTS:
            await self._start(reached)
        elif time.monotonic() - self._last_commit >= COMMIT_EVERY_S:
            await self.flush(reached)
        await asyncio.sleep(0)  # sends what was started, and takes in acknowledgements

    async def flush(self, reached: Progress | None = None) -> None:
        """Makes everything durable."""
        await self._start(reached or {})
        await self.drain()

    async def drain(self) -> None:
        """Waits for the commit in flight. It is shielded: a reply that was paid for must land even on a cancel."""
        if task := self._in_flight:
            await asyncio.shield(task)

    async def _start(self, reached: Progress) -> None:
        await self.drain()
        self._last_commit = time.monotonic()
        self._in_flight = asyncio.create_task(self._commit(self._journal.take(), reached))

    async def _commit(self, entries: list[Entry], reached: Progress) -> None:
        if entries:
            await self.writer.commit([(event.type, line) for event, line in entries])
        digest, events = self.writer.digest, [event for event, _ in entries]
        self._spend.add(events)
        durable = {"events": digest.events, "digest": digest.hex(), "spent_usd": self._spend.usd}
        self.progress = self.progress | reached | durable
        await self._on_durable(events)
