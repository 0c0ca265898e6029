"""A loopback HTTP server for stress scenarios, and a simulated clock on which their timing is exact."""

import asyncio
import selectors
import time
from contextlib import asynccontextmanager
from types import SimpleNamespace
from unittest.mock import patch

from aiohttp import web

from backtape.stress import Scenario, Workload, run_async


def scenario(target, *, rps=100, concurrency=100, ramp_up=0, **settings):
    workload = Workload(rps=rps, concurrency=concurrency, ramp_up=ramp_up)
    return Scenario(**{"id": "one", "duration": 1, "target": target, "workload": workload} | settings)


def now():
    return asyncio.get_running_loop().time()


def taking(seconds):
    async def call():
        await asyncio.sleep(seconds)

    return call


class _SkippingSelector(selectors.DefaultSelector):
    now_s = 0.0

    def select(self, timeout=None):
        self.now_s += (timeout or 0) + 1e-7
        return []


def simulate(source, recipe=None):
    """Runs on a loop whose clock starts at zero and jumps over every wait."""
    selector = _SkippingSelector()
    loop = asyncio.SelectorEventLoop(selector)
    loop.time = lambda: selector.now_s
    clock = SimpleNamespace(**vars(time) | {"perf_counter": loop.time, "monotonic": loop.time})
    with (
        patch("backtape.stress.driver.time", clock),
        patch("backtape.stress.runner.time", clock),
        asyncio.Runner(loop_factory=lambda: loop) as runner,
    ):
        return runner.run(run_async(source, recipe, store=False))


@asynccontextmanager
async def serving(answer):
    """Yields the base URL, and a list of each request and its body."""
    seen = []

    async def handle(request):
        seen.append((request, await request.read()))
        return answer(request)

    runner = web.ServerRunner(web.Server(handle))
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield f"http://127.0.0.1:{runner.addresses[0][1]}", seen
    finally:
        await runner.cleanup()
