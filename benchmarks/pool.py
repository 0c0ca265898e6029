"""The worker pool: how soon a run starts, what isolation costs, and what a second core gives a sweep.

Every trial starts from an empty store and no workers. It needs Linux, to pin processes to cores.
The sweep uses the first `--bars` of the benchmark data.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import pairwise
from pathlib import Path

import pandas as pd
from job import Cross, best_with_backtape, read_bars, spec_of
from timing import empty_home, empty_pool, machine, medians, seconds_of

import backtape
from backtape.adapters.bus.layout import CONTENT, CONTROL, RUNS
from backtape.adapters.model.stand_in import StandIn
from backtape.api.event_loop import in_session
from backtape.pool.work import Work
from backtape.pool.worker import Worker
from backtape.service.runner.halt import Halt
from backtape.service.session import Session
from backtape.service.store.registry import list_states
from backtape.starter import write_starter
from backtape.starter.demo import DEMO_SKILL


def submit_to_running(spec: Path, from_shell: bool) -> float:
    """Until the run is `running`. From a shell, that includes starting Python and importing Backtape."""
    with empty_pool(2):
        began = time.time()
        if from_shell:
            command = [sys.executable, "-m", "backtape", "submit", str(spec), "--id", "timed"]
            subprocess.run(command, check=True, capture_output=True)
        else:
            backtape.submit(spec, run_id="timed")
        while backtape.runs()[0].status in ("queued", "loading"):
            time.sleep(0.02)
        return time.time() - began


class InProcess:
    """A worker without isolation, to measure it against."""

    def __init__(self, session: Session) -> None:
        self._session = session

    async def do(self, work: Work, halt: Halt) -> None:
        await work.do(self._session, halt)


def seconds_a_run(spec: Path, is_isolated: bool, runs: int = 40) -> float:
    """Of a warm worker on short runs: the median time from the end of one to the end of the next."""
    with empty_home():
        os.environ.update(BACKTAPE_LAUNCHER="none", BACKTAPE_IDLE_EXIT="0")
        first = backtape.submit(spec).run_id
        for _ in range(runs):
            backtape.submit_rerun(first)
        in_session(lambda session: Worker(session, doer=None if is_isolated else InProcess(session)).serve())
        states = in_session(list_states)
    assert {state.status for state in states} == {"complete"}
    return statistics.median(b - a for a, b in pairwise(sorted(state.finished_at for state in states))) / 1000


def show_isolation(spec: Path) -> None:
    trials = {"shared": lambda: seconds_a_run(spec, False), "isolated": lambda: seconds_a_run(spec, True)}
    shared, isolated = (1000 * seconds for seconds in medians(trials, 3).values())
    print(f"A short run on a warm worker: {isolated:.0f} ms, and {shared:.0f} ms without a process of its own")
    print(f"Isolation adds {isolated - shared:.0f} ms (target: under 50)")


def show_cores(bars: pd.DataFrame, rounds: int) -> None:
    def sweep(cores: int) -> float:
        with empty_pool(cores):
            return seconds_of(partial(best_with_backtape, bars, Cross))

    one, two = medians({"one": partial(sweep, 1), "two": partial(sweep, 2)}, rounds).values()
    print(f"\n100 variants over {len(bars):,} bars, asked at every tick: {one:.2f} s on one core, {two:.2f} s on two")
    print(f"Two cores against one: {one / two:.2f}x (target: 1.6)")


def stored_bytes() -> dict[str, tuple[int, int]]:
    """Messages and bytes, by stream."""

    async def ask(session: Session) -> dict[str, tuple[int, int]]:
        streams = await session.bus.client.jetstream().streams_info()
        return {stream.config.name: (stream.state.messages, stream.state.bytes) for stream in streams}

    return in_session(ask)


def show_sizes(bars: pd.DataFrame) -> None:
    with empty_home():
        fills = len(backtape.run(spec_of(bars)).fills)
        stored = stored_bytes()
    print(f"Bytes a bar: {stored[CONTENT][1] / len(bars):,.0f}")
    print(f"Bytes a filled order: {stored[RUNS][1] / fills:,.0f}")
    print(f"Bytes a control event: {stored[CONTROL][1] / stored[CONTROL][0]:,.0f}")
    with empty_home(), StandIn() as endpoint:
        spec = spec_of(bars[:6_000], None, skill=DEMO_SKILL, every="1h") | {"model": endpoint.model()}
        decisions = backtape.run(spec).metrics["total_decisions"]
        calls, size = len(endpoint.requests) / decisions, stored_bytes()[RUNS][1] / decisions
    print(f"Bytes a skill's decision, of {calls:.1f} calls: {size:,.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bars", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--bytes", action="store_true", help="only measure what is stored, for docs/cluster.md")
    parser.add_argument("--isolation", action="store_true", help="only measure what a child process adds to a run")
    asked = parser.parse_args()
    if asked.bytes:
        show_sizes(read_bars())
        return
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        spec = write_starter(Path(folder))
        show_isolation(write_starter(Path(folder, "short"), days=2))
        if asked.isolation:
            return
        ways = {"a shell": lambda: submit_to_running(spec, True), "Python": lambda: submit_to_running(spec, False)}
        for way, seconds in medians(ways, 3).items():
            print(f"Submit to running, from {way}, with no bus or worker up: {seconds:.2f} s (target: under 2)")
    show_cores(read_bars()[: asked.bars], asked.rounds)


if __name__ == "__main__":
    main()
