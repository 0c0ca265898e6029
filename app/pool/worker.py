"""A worker: has a child process do each piece of work that it claims, and leaves once it has long been idle."""

import asyncio
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

import structlog
from msgspec.structs import replace

from backtape.adapters.logs import get_logger
from backtape.adapters.processes import now_ms
from backtape.events.names import checked_name
from backtape.pool.backlog import Backlog
from backtape.pool.capacity import wake
from backtape.pool.isolation import Isolation
from backtape.pool.presence import Presence
from backtape.pool.recovery import recover
from backtape.pool.roster import live_workers, new_worker_id
from backtape.pool.settings import check_settings, idle_exit_s, max_workers
from backtape.pool.tasks import KINDS, Ticket, change_ticket
from backtape.pool.work import RunWork, TaskWork, Work
from backtape.service.runner.halt import Halt
from backtape.service.session import Session
from backtape.service.store.registry import new_owner, restarted

_POLL_S = 0.1


class Doer(Protocol):
    async def do(self, work: Work, halt: Halt) -> None: ...


class Worker:
    def __init__(self, session: Session, launched_as: str | None = None, doer: Doer | None = None) -> None:
        check_settings()
        self.id = checked_name(launched_as, "worker id") if launched_as else new_worker_id()
        self.served = 0
        self._session = session
        self._is_launched = bool(launched_as)
        self._backlog = Backlog(session.bus)
        self._presence = Presence(session, self.id)
        self._doer = doer or Isolation(session, self.id)
        self._halt = Halt()
        self._is_dismissed = False

    def dismiss(self) -> None:
        """Hands back the work in hand, and leaves. Safe to call from a signal handler or another thread."""
        self._is_dismissed = True
        self._halt.request("queued")

    async def serve(self) -> None:
        with self._dismissed_by_signals(), structlog.contextvars.bound_contextvars(worker=self.id):
            get_logger().info("worker_started")
            while await self._serve_a_shift():
                get_logger().info("worker_stayed")
            get_logger().info("worker_left", served=self.served)

    async def _serve_a_shift(self) -> bool:
        """Returns whether work came just as it left: whoever queued that may have counted on this worker."""
        async with self._presence.on_roster():
            if not self._is_dismissed:
                await wake(self._session, self._backlog)
            await self._work_until_idle()
            await self._backlog.save_floor()
        if self._is_dismissed:
            return False
        await self._backlog.refresh()
        return bool(self._backlog.queued_runs() or self._queued_tickets()) and not await self._is_surplus(joining=1)

    async def _work_until_idle(self) -> None:
        idle_since = time.monotonic()
        while not self._is_dismissed and not (self._presence.was_replaced and await self._is_surplus(joining=0)):
            if await recover(self._session, await self._backlog.refresh()):
                await wake(self._session, self._backlog)  # before taking up what may have killed a sibling
            if await self._do_next():
                self.served += 1
                idle_since = time.monotonic()
            elif time.monotonic() - idle_since >= idle_exit_s():
                return
            else:
                await asyncio.sleep(_POLL_S)

    async def _is_surplus(self, joining: int) -> bool:
        self._presence.was_replaced = False
        return self._is_launched and len(await live_workers(self._session.bus)) + joining > max(max_workers(), 1)

    def _queued_tickets(self) -> list[Ticket]:
        return [ticket for ticket in self._backlog.queued_tickets() if ticket.kind in KINDS]

    async def _do_next(self) -> bool:
        """Each claim is a compare-and-set on what was seen, so exactly one worker wins it."""
        bus, self._halt = self._session.bus, Halt()
        if self._is_dismissed:
            return False
        for ticket in self._queued_tickets():
            if held := await change_ticket(bus, ticket, lambda t: replace(t, owner=new_owner(self.id), at=now_ms())):
                await self._do_task(held)
                return True
        for state in self._backlog.queued_runs():
            claimed = restarted(state, new_owner(self.id))
            if await bus.control.put(claimed, self._backlog.revisions[state.run_id]):
                await self._doer.do(RunWork(claimed), self._halt)
                return True
        return False

    async def _do_task(self, ticket: Ticket) -> None:
        self._presence.task = ticket, self._halt
        try:
            await self._doer.do(TaskWork(ticket, self.id), self._halt)
        finally:
            self._presence.task = None

    @contextmanager
    def _dismissed_by_signals(self) -> Iterator[None]:
        numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
        previous = {number: signal.signal(number, lambda *_: self.dismiss()) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
