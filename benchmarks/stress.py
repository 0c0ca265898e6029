"""Does `backtape stress` hold the rate that it is asked for, in flat memory? Loopback only.

The peer is the loop that people write first: send, then sleep for one interval.
Run: python benchmarks/stress.py [SECONDS]
"""

import asyncio
import multiprocessing
import socket
import sys
import time
import tracemalloc

from aiohttp import web

from backtape.stress import Scenario, Target, Workload, run
from backtape.stress.plan import make_plan

TOLERANCE = 0.02


async def no_op() -> None:
    pass


def serve(listener: socket.socket) -> None:
    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok")

    app = web.Application()
    app.router.add_get("/", health)
    web.run_app(app, sock=listener, print=None, access_log=None)


def scenario(target: Target, rps: float, seconds: float) -> Scenario:
    return Scenario(id="benchmark", target=target, duration=seconds, workload=Workload(rps=rps))


async def sleeping_loop_rps(load: Scenario) -> float:
    ((_, target),) = make_plan(load).scenarios
    async with target.open(load) as call, asyncio.TaskGroup() as calls:
        sent, end = 0, time.perf_counter() + load.duration
        while time.perf_counter() < end:
            calls.create_task(call())
            sent += 1
            await asyncio.sleep(1 / load.workload.rps)
    return sent / load.duration


def holds_its_rate(name: str, load: Scenario) -> bool:
    cpu_s = time.process_time()
    metrics = run(load, store=False).scenarios[0].windows[0].metrics
    cpu_s = time.process_time() - cpu_s
    asked, peer_rps = load.workload.rps, asyncio.run(sleeping_loop_rps(load))
    print(
        f"{name}: asked {asked:,.0f}/s, achieved {metrics.achieved_rps:,.1f}/s ({metrics.achieved_rps / asked:.2%}), "
        f"{metrics.failed_requests} failed, p50 {metrics.p50_ms:.2f} ms, p99 {metrics.p99_ms:.2f} ms, "
        f"{cpu_s / load.duration:.0%} of a core; "
        f"{metrics.achieved_rps / peer_rps:.2f}x a sleeping loop's {peer_rps:,.0f}/s"
    )
    return abs(metrics.achieved_rps / asked - 1) <= TOLERANCE and not metrics.failed_requests


def peak_kib(seconds: float) -> float:
    tracemalloc.start()
    run(scenario(Target(python=no_op), 2_000, seconds), store=False)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak_bytes / 1_024


def main() -> int:
    seconds = float(sys.argv[1]) if len(sys.argv) > 1 else 5.0
    held = [holds_its_rate("no-op callable", scenario(Target(python=no_op), 2_000, seconds))]
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = multiprocessing.Process(target=serve, args=(listener,))
        server.start()
        try:
            target = Target(url=f"http://127.0.0.1:{listener.getsockname()[1]}/")
            run(scenario(target, 1, 1), store=False)  # returns once the server answers
            held.append(holds_its_rate("HTTP", scenario(target, 500, seconds)))
        finally:
            server.kill()
            server.join()
    short_kib, long_kib = peak_kib(seconds), peak_kib(4 * seconds)
    print(
        f"peak allocations at 2,000/s: {short_kib:,.0f} KiB over {seconds:g} s, {long_kib:,.0f} KiB over "
        f"{4 * seconds:g} s ({long_kib / short_kib:.2f}x for 4x the requests)"
    )
    return 0 if all(held) else 1


if __name__ == "__main__":
    sys.exit(main())
