"""How quickly `backtape serve` answers while backtests keep the workers busy, with 2,000 runs on the bus.

The peer is a FastAPI route that does nothing, measured in the same conditions. Everything stays on loopback.
"""

import os
import secrets
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import psutil
from timing import empty_home, machine

import backtape
from backtape import stress
from backtape.starter import write_starter

STORED_RUNS = 2_000
SECONDS = 8
TARGET_MS = 50
RECIPE = Path(__file__).resolve().parents[1] / "examples" / "stress" / "api.toml"
BUSY_AGENT = """
class Busy:
    def decide(self, ctx):
        sum(range(300_000))
        if ctx.now.minute == 0:
            ctx.close() if ctx.position().qty else ctx.buy(notional=100)
"""
PEER = """
import sys, fastapi, uvicorn
app = fastapi.FastAPI()

@app.get("/")
async def nothing():
    return {}

uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="error", loop="asyncio")
"""


@contextmanager
def listening(*arguments: str) -> Iterator[str]:
    """Runs Python with the arguments and a free port, and gives its URL once it answers."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    process = subprocess.Popen(
        [sys.executable, *arguments, str(port)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        while process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}"
    finally:
        process.terminate()
        process.wait()


def end_workers() -> None:
    workers = [psutil.Process(worker.pid) for worker in backtape.workers() if worker.pid]
    for worker in workers:
        worker.kill()
    psutil.wait_procs(workers, timeout=2)


def latencies(name: str, url: str, rps: int) -> float:
    target = stress.Target(url=url, headers={"Authorization": "Bearer ${BACKTAPE_TOKEN}"})
    scenario = stress.Scenario(id="one", target=target, duration=SECONDS, workload=stress.Workload(rps=rps))
    metrics = stress.run(scenario, store=False).scenarios[0].windows[0].metrics
    assert not metrics.failed_requests and metrics.p95_ms is not None
    print(f"{name:<44}{rps:>5}{metrics.p50_ms:>9.1f}{metrics.p95_ms:>9.1f}{metrics.p99_ms:>9.1f}")
    return metrics.p95_ms


def main() -> None:
    with empty_home() as home, ExitStack() as stack:
        token = secrets.token_hex(16)
        os.environ.update(BACKTAPE_TOKEN=token, BACKTAPE_MAX_WORKERS="2", BACKTAPE_LAUNCHER="local")
        stack.callback(end_workers)
        workspace = write_starter(home / "workspace", days=180).parent
        (workspace / "busy.py").write_text(BUSY_AGENT)
        grid = {"agent.params.fast": list(range(2, 42)), "agent.params.slow": list(range(50, 50 + STORED_RUNS // 40))}
        backtape.sweep(write_starter(home / "small", days=1), grid)

        peer = stack.enter_context(listening("-c", PEER))
        url = stack.enter_context(listening("-m", "backtape", "serve", "--workspace", str(workspace), "--port"))
        http = stack.enter_context(
            httpx.Client(base_url=url, headers={"Authorization": f"Bearer {token}"}, timeout=120, trust_env=False)
        )
        began = time.perf_counter()
        while http.get("/runs", params={"sort": "return"}).json()["pending"]:
            pass
        print(f"{machine()}\nA new server sorts {STORED_RUNS:,} runs in {time.perf_counter() - began:.1f} s.")

        body = {"config_path": "spec.toml", "agent": "busy.py:Busy", "settings": {"agent.every": "5m"}}
        busy = [http.post("/runs", json=body).raise_for_status().json()["run_id"] for _ in range(2)]
        while any(http.get(f"/runs/{run_id}").json()["status"] in ("queued", "loading") for run_id in busy):
            time.sleep(0.1)
        print(f"\n{'While two backtests run':<44}{'rps':>5}{'p50 ms':>9}{'p95 ms':>9}{'p99 ms':>9}")
        floor_ms = latencies("a FastAPI route that does nothing", peer, 100)
        status_ms = latencies("GET /runs/{id} of a running backtest", f"{url}/runs/{busy[0]}", 100)
        latencies(f"GET /runs?sort=return of {STORED_RUNS:,} runs", f"{url}/runs?sort=return", 10)
        verdict = "met" if status_ms <= TARGET_MS else "MISSED"
        print(f"Status at p95: {status_ms / floor_ms:.1f} times the empty route. {TARGET_MS} ms target: {verdict}.")

        os.environ.update(BACKTAPE_URL=url, RUN_ID=busy[0])
        for when in ("while the server starts its helper processes", "again"):
            print(f"\nThe pre-deploy recipe, {when}")
            for result in stress.run(RECIPE, "pre-deploy", store=False).scenarios:
                print(f"{result.id:<20}p95 {result.windows[-1].metrics.p95_ms:>8.1f} ms  {result.error or 'passed'}")
        statuses = [http.get(f"/runs/{run_id}").json()["status"] for run_id in busy]
        assert statuses == ["running"] * 2, f"the backtests did not outlast the measuring: {statuses}"


if __name__ == "__main__":
    main()
