"""A thread beside each run, because an agent may hold the run's own for minutes: heartbeats, and hears `cancel`."""

import asyncio
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context

from backtape.adapters.bus import Bus, connect
from backtape.adapters.logs import get_logger
from backtape.events.control import Owner
from backtape.events.errors import BacktapeError, FencedError
from backtape.service.runner.committer import Progress
from backtape.service.runner.halt import Halt
from backtape.service.settings import heartbeat_s
from backtape.service.store.registry import update_as_owner

_BEAT_S = 0.1
_PROGRESS_EVERY_S = 0.5

muted = threading.Event()  # while it is set, the runs of this process send no heartbeat


class Pulse:
    """`on_beat` is called on the pulse's thread, ten times a second."""

    def __init__(
        self,
        url: str | None,
        run_id: str,
        owner: Owner,
        halt: Halt,
        progress: Callable[[], Progress],
        on_beat: Callable[[], None],
    ) -> None:
        self.stop_requested = False
        self._url = url
        self._run_id = run_id
        self._owner = owner
        self._halt = halt
        self._progress = progress
        self._on_beat = on_beat
        self._heartbeat_s = heartbeat_s()
        self._ended = threading.Event()

    def __enter__(self) -> "Pulse":
        in_log_context = copy_context().run
        threading.Thread(target=in_log_context, args=[self._run], name=f"pulse-{self._run_id}", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()  # not joined: all that it could still write is refused once the run has no owner

    def _run(self) -> None:
        if not self._ended.wait(_BEAT_S):  # a short run needs no second connection
            asyncio.run(self._beat())

    async def _beat(self) -> None:
        reporter = asyncio.create_task(self._report_for_ever())
        while not self._ended.is_set():
            self._on_beat()
            await asyncio.sleep(_BEAT_S)
        reporter.cancel()
        with suppress(asyncio.CancelledError):
            await reporter

    async def _report_for_ever(self) -> None:
        while not self._ended.is_set():
            try:
                async with connect(self._url) as bus:
                    await self._report(bus)
            except FencedError:
                if not self._ended.is_set():
                    self._halt.request("fenced")
                return
            except BacktapeError as error:
                get_logger().info("heartbeat_failed", run_id=self._run_id, error=str(error))
                await asyncio.sleep(_PROGRESS_EVERY_S)

    async def _report(self, bus: Bus) -> None:
        reported: Progress = {}
        reported_at = time.monotonic()
        while not self._ended.is_set():
            progress, silent_s = self._progress(), time.monotonic() - reported_at
            is_due = silent_s >= self._heartbeat_s or (progress != reported and silent_s >= _PROGRESS_EVERY_S)
            if is_due and not muted.is_set():
                state = await update_as_owner(bus, self._run_id, self._owner, **progress)
                reported, reported_at = progress, time.monotonic()
            elif (found := await bus.control.get(self._run_id)) and found[0].owner == self._owner:
                state = found[0]
            else:
                raise FencedError
            self.stop_requested = state.stop_requested
            if state.status == "cancel_requested":
                self._halt.request("cancelled")
            await asyncio.sleep(_BEAT_S)
