"""The process that does one piece of work for a worker. Whatever an agent changes in it ends with it."""

import asyncio
import ctypes
import gc
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from multiprocessing.connection import Connection

import numpy as np
import psutil
import structlog

from backtape.adapters.latency import Tallies, take_tallies
from backtape.adapters.logs import configure_logging, get_logger
from backtape.events.errors import BusError
from backtape.pool.work import Work
from backtape.service.runner.halt import Halt
from backtape.service.runner.heartbeat import muted
from backtape.service.session import open_session

_LOOK_EVERY_S = 0.25
_NEWS_EVERY_S = 2.0
_PR_SET_PDEATHSIG = 1


@dataclass(frozen=True)
class News:
    """From a child to its worker, now and then, and last of all with `is_done`."""

    latency: Tallies
    is_done: bool = False
    imported: list[str] = field(default_factory=list)
    bus_error: str | None = None


def main(work: Work, url: str | None, worker_id: str, line: Connection, worker_pid: int) -> None:
    """Never returns: Python's own exit would wait for any thread that an agent has left running."""
    code = 1
    try:
        halt, module_count = Halt(), len(sys.modules)
        _leave_parents_state(halt, worker_id)
        lifeline = _Lifeline(line, worker_pid, halt)
        bus_error = asyncio.run(_do(work, url, halt))
        gc.collect()  # closes, and so flushes, the files that an agent has left open
        _flush()
        # Only the newest names are touched, since touching an object that the worker made copies its page.
        imported = list(islice(reversed(sys.modules), max(len(sys.modules) - module_count, 0)))[::-1]
        lifeline.send(News(take_tallies(), is_done=True, imported=imported, bus_error=bus_error))
        code = 0
    except BaseException:
        get_logger().exception("child_crashed")
        _flush()
    finally:
        os._exit(code)


async def _do(work: Work, url: str | None, halt: Halt) -> str | None:
    try:
        async with open_session(url) as session:
            await work.do(session, halt)
    except BusError as error:
        return str(error)
    return None


def _leave_parents_state(halt: Halt, worker_id: str) -> None:
    if hasattr(os, "setsid"):
        os.setsid()  # so that the processes which an agent starts can be ended with it
    for number in (signal.SIGTERM, signal.SIGINT):  # a service manager may signal every process at once
        signal.signal(number, lambda *_: halt.request("queued"))
    if hasattr(os, "register_at_fork"):  # an agent's own multiprocessing.Pool ends its processes with SIGTERM
        os.register_at_fork(after_in_child=lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL))
    np.random.seed()  # or unseeded randomness would repeat on a worker, and nowhere else
    take_tallies()
    if not structlog.is_configured():
        configure_logging("info")
    structlog.contextvars.bind_contextvars(worker=worker_id)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(Exception):  # an agent may have closed or replaced it
            stream.flush()


class _Lifeline:
    """A thread that takes the worker's orders, and shares its fate: it falls silent with it, and dies with it."""

    def __init__(self, line: Connection, worker_pid: int, halt: Halt) -> None:
        self._line = line
        self._halt = halt
        self._sending = threading.Lock()
        self._worker = psutil.Process(worker_pid)
        if sys.platform == "linux" and hasattr(signal, "SIGKILL"):  # works even if an agent never lets this thread run
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        threading.Thread(target=self._follow_worker, name="lifeline", daemon=True).start()

    def send(self, news: News) -> None:
        with self._sending:
            self._line.send(news)

    def _follow_worker(self) -> None:
        sent_at = time.monotonic()
        with suppress(EOFError, OSError, psutil.Error):
            while True:
                if self._line.poll(_LOOK_EVERY_S):
                    self._halt.request(self._line.recv())
                if not self._worker.is_running() or (status := self._worker.status()) == psutil.STATUS_ZOMBIE:
                    break
                if status == psutil.STATUS_STOPPED:  # it could not end this process, so let another take the work
                    muted.set()
                    continue
                muted.clear()
                if time.monotonic() - sent_at >= _NEWS_EVERY_S:
                    with self._sending:
                        self._line.send(News(take_tallies()))
                    sent_at = time.monotonic()
        os._exit(1)
