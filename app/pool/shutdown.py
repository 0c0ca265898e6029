"""Ending the embedded server's workers before it is stopped, for they would start it again."""

import asyncio
import os
import time
from contextlib import suppress

import psutil

from backtape.adapters.bus import connect
from backtape.adapters.bus.embedded import running_url
from backtape.adapters.home import home_path
from backtape.adapters.processes import is_gone, this_host
from backtape.events.errors import BacktapeError
from backtape.pool.roster import live_workers
from backtape.service.settings import kill_after_s

_PATIENCE_S = 20  # beyond the time that a worker gives its agent


async def dismiss_embedded_workers() -> int:
    """Each hands its work back to the queue. Returns how many there were."""
    dismissed: list[tuple[str, int, int]] = []
    if (url := running_url(home_path())) is None:
        return 0
    with suppress(BacktapeError):  # a server that does not answer has to be stopped all the same
        async with connect(url) as bus:
            for worker in await live_workers(bus):
                host, pid, _ = process = worker.process or ("", 0, 0)
                if host == this_host() and pid != os.getpid() and not is_gone(*process):
                    with suppress(psutil.Error):
                        psutil.Process(pid).terminate()
                        dismissed.append(process)
    deadline = time.monotonic() + kill_after_s() + _PATIENCE_S
    while not all(is_gone(*process) for process in dismissed) and time.monotonic() < deadline:
        await asyncio.sleep(0.02)
    for process in dismissed:
        if not is_gone(*process):  # frozen, and it would start the server again when it woke
            with suppress(psutil.Error):
                psutil.Process(process[1]).kill()
    return len(dismissed)
