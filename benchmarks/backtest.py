"""Backtape beside backtesting.py, backtrader and vectorbt on one job, and against itself at other sizes.

Every time is taken in a new process (trials.py). Backtape's run from bars in memory to metrics, durably logged.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import job
import numpy as np
import pandas as pd
from timing import empty_home, empty_pool, machine, medians, on_cores, seconds_of

import backtape
from backtape.api.event_loop import in_session
from backtape.service.session import Session

EQUITY_TOLERANCE = 1e-3
TARGETS = {"every tick": (2, 3), "features": (4, 8)}  # times backtesting.py: on an empty store, and the same data again


class Measure(NamedTuple):
    seconds: float
    cpu_seconds: float  # of the timed process alone
    peak_mb: float
    answer: Any
    parts: dict[str, float]


class Bench:
    def __init__(self, bars: pd.DataFrame, folder: Path, rounds: int) -> None:
        self.bars, self.rounds = bars, rounds
        self._file = folder / "bars.pickle"
        bars.to_pickle(self._file)

    def measure(self, trial: str, *flags: str) -> Measure:
        command = [sys.executable, Path(__file__).with_name("trials.py"), trial, self._file, *flags]
        return Measure(**json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))

    def on_one_store(self, *trials: str, flags: Sequence[str] = ()) -> list[Measure]:
        """The first finds the store empty."""
        with empty_home():
            backtape.runs()  # the server outlives each trial's process
            return [self.measure(trial, *flags) for trial in trials]

    def in_turns(self, *stores: Sequence[str]) -> list[Measure]:
        """The median of each trial. They take turns, so that a noisy spell slows them all alike."""
        rounds = [[each for trials in stores for each in self.on_one_store(*trials)] for _ in range(self.rounds)]
        return [median_of(measures) for measures in zip(*rounds, strict=True)]


def median_of(measures: Sequence[Measure]) -> Measure:
    return measures[0]._replace(
        seconds=statistics.median(each.seconds for each in measures),
        cpu_seconds=statistics.median(each.cpu_seconds for each in measures),
        peak_mb=max(each.peak_mb for each in measures),
    )


def require_equal(measures: Iterable[Measure]) -> None:
    answers = [each.answer for each in measures]
    if np.ptp(answers, axis=0).max() > EQUITY_TOLERANCE:
        sys.exit(f"The results differ, so these times do not compare: {answers}")


def show_beside(bench: Bench, peer: Measure, rows: dict[str, tuple[Measure, int | str]]) -> None:
    print(f"{'':30}{'seconds':>8}{'own CPU':>9}{'bars a second':>15}{'x backtesting.py':>18}{'target':>8}")
    for name, (each, target) in {"backtesting.py": (peer, ""), **rows}.items():
        speed = f"{len(bench.bars) / each.seconds:15,.0f}{peer.seconds / each.seconds:18.2f}"
        print(f"{name:30}{each.seconds:8.3f}{each.cpu_seconds:9.3f}{speed}{target:>8}")
    require_equal([peer, *(each for each, _ in rows.values())])
    print(f"Each ends with an equity of {peer.answer:,.2f}")


def cases_of(agent: str) -> list[str]:
    return [f"{agent}, empty store", f"{agent}, same data again"]


def job_beside_backtesting(bench: Bench) -> None:
    peer, *own = bench.in_turns(["backtesting.py"], *([agent, agent] for agent in TARGETS))
    names = [name for agent in TARGETS for name in cases_of(agent)]
    targets = [target for pair in TARGETS.values() for target in pair]
    show_beside(bench, peer, dict(zip(names, zip(own, targets, strict=True), strict=True)))


def other_peers(bench: Bench) -> None:
    """Once each: one is slow, and the other compiles for long."""
    rows = {name: (bench.measure(name), "") for name in ("backtrader", "vectorbt")}
    show_beside(bench, bench.measure("backtesting.py"), rows)


def sweep(bench: Bench) -> None:
    """Once, since the peer takes minutes. Starting the workers is part of the time, for both."""
    with on_cores(2):
        peer = bench.measure("optimize")
    with empty_pool(2):
        backtape.runs()
        own = bench.measure("sweep")
    require_equal([peer, own])
    print(f"100 variants with features, on two cores: {own.seconds:.1f} s against {peer.seconds:.1f} for `optimize`")
    print(f"  {peer.seconds / own.seconds:.2f}x (target: 6). Both choose means of {own.answer[0]} and {own.answer[1]}")


def many_symbols(bench: Bench) -> None:
    one, hundred = (each.seconds / len(bench.bars) * 1e6 for each in bench.in_turns(["1 symbol"], ["100 symbols"]))
    print(f"The same bars as 100 symbols: {hundred:.2f} us a bar, against {one:.2f} as one")
    print(f"  {hundred / one:.2f}x the time (target: at most 1)")


def ten_times(bench: Bench) -> None:
    short, long = bench.in_turns(["every tick"], ["ten times"])
    print(f"Ten times the bars: {long.seconds:.2f} s against {short.seconds:.2f}")
    print(f"  {long.seconds / short.seconds:.1f}x the time, in {long.peak_mb:.0f} MB (target: at most 11 and 600)")


def start_dates(bench: Bench) -> None:
    async def stored_tick_bytes(session: Session) -> int:
        content = session.bus.content
        return sum([await content.size("ticks", name) for name in await content.names("ticks")])

    sizes = []
    with empty_home():
        for tenth in range(10):
            spec = job.spec_of(bench.bars, job.CrossWithFeatures)
            spec["market"]["start"] = bench.bars.index[len(bench.bars) * tenth // 21].isoformat()
            backtape.run(spec)
            sizes += [in_session(stored_tick_bytes) / 1e6] if tenth in (0, 9) else []
    print(f"Ten start dates: {sizes[1]:.1f} MB of stored ticks, against {sizes[0]:.1f} for the earliest alone")
    print(f"  {sizes[1] / sizes[0]:.2f}x (target: at most 1.5)")


def fast_forward(bench: Bench) -> None:
    _, skipping, stepping = bench.in_turns(["skipping", "skipping", "stepping"])
    if skipping.answer != stepping.answer:
        sys.exit("Fast-forward changed the digest.")
    print(f"Mostly in a signal, on stored ticks: {skipping.seconds:.3f} s, and {stepping.seconds:.3f} without skipping")
    print(f"  {stepping.seconds / skipping.seconds:.2f}x")


def start_up(bench: Bench) -> None:
    ask = partial(subprocess.run, [sys.executable, "-m", "backtape", "--help"], capture_output=True, check=True)
    print(f"backtape --help: {medians({'help': partial(seconds_of, ask)}, bench.rounds)['help']:.2f} s")


def profile(bench: Bench) -> None:
    columns: dict[str, Counter[str]] = {name: Counter() for agent in TARGETS for name in cases_of(agent)}
    for agent in [*TARGETS] * bench.rounds:
        for name, each in zip(cases_of(agent), bench.on_one_store(agent, agent, flags=["--profile"]), strict=True):
            columns[name].update({part: seconds / bench.rounds for part, seconds in each.parts.items()})
    print(f"{'Mean seconds':42}" + "".join(f"{agent:>20}" for agent in TARGETS))
    print(f"{'':42}" + f"{'empty':>10}{'again':>10}" * len(TARGETS))
    for part, _ in sum(columns.values(), Counter()).most_common():
        print(f"{part:42}" + "".join(f"{column[part]:10.3f}" for column in columns.values()))
    print(f"{'in all':42}" + "".join(f"{column.total():10.3f}" for column in columns.values()))


USUAL_PARTS = {
    "job": job_beside_backtesting,
    "peers": other_peers,
    "symbols": many_symbols,
    "length": ten_times,
    "dates": start_dates,
    "signals": fast_forward,
    "help": start_up,
    "sweep": sweep,
}
PARTS = USUAL_PARTS | {"profile": profile}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all but the last")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--bars", type=int, help="only the first so many")
    asked = parser.parse_args()
    if unknown := [part for part in asked.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    bars = job.read_bars()[: asked.bars]
    print(f"{len(bars):,} bars; medians of {asked.rounds} rounds; {machine()}")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(bars, Path(folder), asked.rounds)
        for part in asked.parts or USUAL_PARTS:
            print(flush=True)
            PARTS[part](bench)


if __name__ == "__main__":
    main()
