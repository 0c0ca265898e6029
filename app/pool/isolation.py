"""Doing each piece of work in a child process, and ending a child that will not end."""

import asyncio
import gc
import multiprocessing
import os
import time
import warnings
from contextlib import suppress
from multiprocessing.connection import wait

from backtape.adapters.latency import add_tallies
from backtape.adapters.logs import get_logger
from backtape.adapters.processes import kill_with_descendants
from backtape.events.errors import BacktapeError, BusError
from backtape.pool import child
from backtape.pool.settings import may_fork
from backtape.pool.warm_start import WarmStart
from backtape.pool.work import Work
from backtape.service.runner.halt import Halt
from backtape.service.session import Session
from backtape.service.settings import kill_after_s

_LOOK_EVERY_S = 0.1
_ASK_EVERY_S = 0.25


class Isolation:
    def __init__(self, session: Session, worker_id: str) -> None:
        self._session = session
        self._worker_id = worker_id
        self._warm_start = WarmStart(session)
        self._reapers: set[asyncio.Task[None]] = set()

    async def do(self, work: Work, halt: Halt) -> None:
        """However the child ends, the work is left as done, cancelled, failed or queued."""
        # Some libraries crash in a forked process, so what has crashed once gets a fresh one.
        is_forked = may_fork() and not work.deaths
        if is_forked:
            await self._warm_start.prepare(work)
        try:
            process = _Child(work, self._session.url, self._worker_id, is_forked)
        except OSError as error:
            await work.after_kill(self._session)
            raise BacktapeError(f"This worker cannot start a process ({error}), so it handed its work back.") from None
        order = _Order(self._session, work, halt)
        try:
            await self._watch(process, order, halt)
        finally:
            process.kill()
            if process.last_news:  # freeing its memory takes a while, and need not delay the next piece of work
                self._reapers.add(reaper := asyncio.create_task(process.reap_later()))
                reaper.add_done_callback(self._reapers.discard)
            else:
                exit_code = process.reap()
            await order.close()
        if process.last_news:
            self._warm_start.note_imports(process.last_news.imported)
            if process.last_news.bus_error:
                raise BusError(process.last_news.bus_error)
        elif order.is_overdue:
            get_logger().warning("child_killed", reason=f"It was still going {kill_after_s():g} s after it had to end.")
            await work.after_kill(self._session)
        else:
            get_logger().warning("child_died", exit_code=exit_code)
            await work.after_death(self._session)

    async def _watch(self, process: "_Child", order: "_Order", halt: Halt) -> None:
        passed_on = None
        while await process.is_at_work() and not order.is_overdue:
            if halt.reason != passed_on:
                process.tell(passed_on := halt.reason)


class _Order:
    """Since when the work has had to end. The bus is asked on another task, for an outage must not delay a kill."""

    def __init__(self, session: Session, work: Work, halt: Halt) -> None:
        self._halt = halt
        self._is_on_bus = False
        self._since: float | None = None
        self._asking = asyncio.create_task(self._ask(session, work))

    @property
    def is_overdue(self) -> bool:
        self._since = (self._since or time.monotonic()) if self._halt.reason or self._is_on_bus else None
        return self._since is not None and time.monotonic() - self._since >= kill_after_s()

    async def close(self) -> None:
        self._asking.cancel()
        await asyncio.wait([self._asking])

    async def _ask(self, session: Session, work: Work) -> None:
        while True:
            await asyncio.sleep(_ASK_EVERY_S)
            with suppress(BacktapeError):
                self._is_on_bus = await work.should_end(session)


class _Child:
    def __init__(self, work: Work, url: str | None, worker_id: str, is_forked: bool) -> None:
        self.last_news: child.News | None = None
        context = multiprocessing.get_context("fork") if is_forked else multiprocessing.get_context("spawn")
        self._line, theirs = context.Pipe()
        self._process = context.Process(target=child.main, args=(work, url, worker_id, theirs, os.getpid()))
        # Frozen objects are not walked by the child's collections, which would copy every page that holds one.
        gc.freeze()
        try:
            with theirs, warnings.catch_warnings(action="ignore"):  # that there are threads: they only wait
                self._process.start()
        finally:
            gc.unfreeze()

    async def is_at_work(self) -> bool:
        """Waits a moment for news."""
        await asyncio.to_thread(lambda: wait([self._line, self._process.sentinel], _LOOK_EVERY_S))
        is_alive = self._process.is_alive()  # asked first, so that its last news is not missed
        with suppress(EOFError, OSError):
            while self._line.poll():
                news: child.News = self._line.recv()
                add_tallies(news.latency)
                if news.is_done:
                    self.last_news = news
                    return False
        return is_alive

    def tell(self, reason: str | None) -> None:
        with suppress(OSError):
            self._line.send(reason)

    def kill(self) -> None:
        assert self._process.pid is not None
        kill_with_descendants(self._process.pid, is_running=self._process.is_alive() and not self.last_news)
        self._process.kill()

    async def reap_later(self) -> None:
        try:
            await asyncio.sleep(_LOOK_EVERY_S)
        finally:
            self.reap()

    def reap(self) -> int | None:
        self._process.join()
        exit_code = self._process.exitcode
        self._process.close()
        self._line.close()
        return exit_code
