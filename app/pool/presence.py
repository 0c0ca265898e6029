"""A worker's place on the roster and its hold on a task, and the heartbeat that keeps them up."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.launchers.port import IMAGE_SETTING, MACHINE_SETTING
from backtape.adapters.logs import get_logger
from backtape.adapters.processes import now_ms, this_process
from backtape.events.errors import BacktapeError
from backtape.pool.latency import publish_latency
from backtape.pool.roster import Place, WorkerRecord, read_roster, rewrite, take_place, vacate
from backtape.pool.tasks import Ticket, change_ticket
from backtape.service.runner.halt import Halt
from backtape.service.session import Session
from backtape.service.settings import heartbeat_s

_SHORTEST_BEAT_S = 0.05


class Presence:
    def __init__(self, session: Session, worker_id: str) -> None:
        self.task: tuple[Ticket, Halt] | None = None
        self.was_replaced = False  # no place was kept for it, so the pool may have one worker too many
        self._session = session
        self._record = WorkerRecord(id=worker_id, at=0, created_at=now_ms())
        self._place: Place | None = None

    @asynccontextmanager
    async def on_roster(self) -> AsyncIterator[None]:
        bus, ended = self._session.bus, asyncio.Event()
        await self._join(bus)
        beating = asyncio.create_task(self._beat_until(ended))
        try:
            yield
        finally:
            ended.set()
            await beating  # a late beat would put it back on the roster
            for place in await read_roster(bus):
                if place.record.id == self._record.id:
                    await vacate(bus, place)

    async def _join(self, bus: Bus) -> None:
        """Takes the place that its launcher kept for it, or else a new one."""
        self._place = None
        while self._place is None:
            roster = await read_roster(bus)
            kept = next((place for place in roster if place.record.id == self._record.id), None)
            self.was_replaced |= kept is None
            record, image = kept.record if kept else self._record, os.environ.get(IMAGE_SETTING)
            self._record = replace(
                record,
                at=now_ms(),
                joined=True,
                image=image,
                # Only a launcher names the image. A machine that was started by hand is not the pool's to destroy.
                machine=record.machine or (os.environ.get(MACHINE_SETTING) if image else None),
                process=this_process(),
                starter=None,
            )
            self._place = await (rewrite(bus, kept, self._record) if kept else take_place(bus, roster, self._record))

    async def _beat_until(self, ended: asyncio.Event) -> None:
        while not ended.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(ended.wait(), max(heartbeat_s(), _SHORTEST_BEAT_S))
            try:
                if not ended.is_set():
                    await self._beat(self._session.bus)
                await publish_latency(self._session.bus)
            except BacktapeError as error:
                get_logger().info("heartbeat_failed", worker=self._record.id, error=str(error))

    async def _beat(self, bus: Bus) -> None:
        if task := self.task:
            ticket, halt = task
            if await change_ticket(bus, ticket, lambda held: replace(held, at=now_ms())) is None:
                halt.request("fenced")
        self._place = self._place and await rewrite(bus, self._place, replace(self._record, at=now_ms()))
        if self._place is None:
            await self._join(bus)
