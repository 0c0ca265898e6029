"""What do resuming, verifying, listing and cancelling cost?

Resuming is set beside running the same ticks, each in a process of its own so that no decoded segment is shared.
Run: python benchmarks/durability.py
"""

import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from job import read_bars, spec_of
from timing import empty_home, machine, medians, seconds_of

import backtape
from backtape.api.event_loop import in_session
from backtape.api.run import new_run
from backtape.service.runner.attempt import RunOptions
from backtape.service.runner.execute import execute
from backtape.service.session import Session
from backtape.service.store.registry import create_state, new_owner, read_state
from backtape.service.store.stored_run import copy_history, read_run

ROUNDS = 3
STORED_RUNS = 2_000
COMMAND = [sys.executable, "-m", "backtape"]


def run(run_id: str) -> float:
    bars = read_bars()
    backtape.run(spec_of(bars[:300]))  # imports what a run needs
    return seconds_of(lambda: backtape.run(spec_of(bars), run_id=run_id))


def run_all_but_the_completion(run_id: str) -> None:
    """The worst case for resuming: every tick has to be derived again."""
    options = RunOptions()
    options.on_progress = lambda done, total: options.halt.request("cancelled") if done == total else None

    start = new_run(spec_of(read_bars()), run_id, True)

    async def play(session: Session) -> None:
        await execute(session, await start(session, new_owner(), options), options)

    in_session(play)


def resume(run_id: str) -> float:
    backtape.run(spec_of(read_bars()[:300]))
    state = in_session(lambda session: read_state(session.bus, run_id))
    assert (state.status, state.ticks_done) == ("cancelled", state.ticks_total)
    return seconds_of(lambda: backtape.resume(run_id))


def in_new_process(trial: Callable[[str], float], run_id: str) -> float:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(trial, run_id).result()


def resuming_and_verifying() -> dict[str, float]:
    with empty_home():
        ran = in_new_process(run, "whole")
        run_all_but_the_completion("job")
        resumed = in_new_process(resume, "job")
        assert backtape.status("job").digest == backtape.status("whole").digest
        ticks = backtape.verify("job").ticks
        return {"run": ran, "resume": resumed, "verify": seconds_of(lambda: backtape.verify("job")), "ticks": ticks}


async def store_copies(session: Session) -> None:
    bus, first = session.bus, await read_run(session.bus, "first")
    progress = {name: getattr(first.state, name) for name in ("ticks_done", "ticks_total", "decisions", "through_at")}
    for index in range(STORED_RUNS - 1):
        held = await create_state(bus, f"copy-{index}", new_owner(), agent=first.state.agent, **progress)
        await copy_history(bus, held, first.plan, first.events, first.log.lines, status="complete")


def command_s(*arguments: str) -> float:
    return seconds_of(lambda: subprocess.run([*COMMAND, *arguments], check=True, capture_output=True))


def listing(home: Path) -> dict[str, float]:
    def without_cache(*arguments: str) -> float:
        (home / "cache.sqlite").unlink(missing_ok=True)
        return command_s(*arguments)

    backtape.run(spec_of(read_bars()[:1_000]), run_id="first")
    in_session(store_copies)
    assert len(backtape.runs()) == STORED_RUNS
    trials = {
        "--help": lambda: command_s("--help"),
        "status, with no cache": lambda: without_cache("status", "copy-1000"),
        "status": lambda: command_s("status", "copy-1000"),
        "runs --json, with no cache": lambda: without_cache("runs", "--json"),
        "runs": lambda: command_s("runs"),
    }
    return medians(trials, ROUNDS)


def cancelling(home: Path) -> float:
    """From starting `backtape cancel` to its exit, which waits for the run to be cancelled."""
    read_bars()[:10_000].to_csv(home / "bars.csv")
    (home / "agent.py").write_text("import time\n\ndef decide(ctx):\n    time.sleep(0.02)\n")
    (home / "spec.toml").write_text('[market]\nbars = { BTC = "bars.csv" }\n[agent]\npython = "agent.py:decide"\n')
    run_id, quiet = f"slow-{time.monotonic_ns()}", subprocess.DEVNULL
    with subprocess.Popen([*COMMAND, "run", home / "spec.toml", "--id", run_id], stdout=quiet, stderr=quiet) as runner:
        while runner.poll() is None and not any(each.run_id == run_id and each.ticks_done for each in backtape.runs()):
            time.sleep(0.2)
        seconds = command_s("cancel", run_id)
    assert in_session(lambda session: read_state(session.bus, run_id)).status == "cancelled"
    return seconds


def main() -> None:
    print(machine())
    rounds = sorted((resuming_and_verifying() for _ in range(ROUNDS)), key=lambda each: each["resume"] / each["run"])
    middle = rounds[ROUNDS // 2]
    print(f"{middle['ticks']:,} ticks: run {middle['run']:.2f} s, resume {middle['resume']:.2f} s")
    print(f"  resume / run: {middle['resume'] / middle['run']:.2f} (target: at most 1)")
    verify_s = sorted(each["verify"] for each in rounds)[ROUNDS // 2]
    print(f"  verify: {middle['ticks'] / verify_s:,.0f} ticks a second (target: 500,000)")
    with empty_home() as home:
        cancel_s = medians({"cancel": lambda: cancelling(home)}, ROUNDS)["cancel"]
    print(f"cancel from another process, start to exit: {cancel_s:.2f} s (target: 1 s)")
    with empty_home() as home:
        print(f"With {STORED_RUNS:,} stored runs, start to exit (target: about 1 s):")
        for name, seconds in listing(home).items():
            print(f"  {name}: {seconds:.2f} s")


if __name__ == "__main__":
    main()
