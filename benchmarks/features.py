"""The benchmark job with features and `wake`, beside backtesting.py: one run in a new process, and a sweep."""

import argparse
import subprocess
import sys
import warnings
from functools import partial

import backtesting
import job
import numpy as np
import pandas as pd
from timing import empty_home, empty_pool, machine, medians, seconds_of

import backtape

FASTS, SLOWS = range(10, 110, 10), range(120, 320, 20)
EQUITY_TOLERANCE = 1e-3


class Cross:
    def __init__(self, fast: int = job.FAST, slow: int = job.SLOW) -> None:
        self.fast, self.slow = fast, slow

    @backtape.features
    def signals(self, bars: pd.DataFrame) -> dict[str, np.ndarray]:
        side = np.where(bars.close.rolling(self.fast).mean() > bars.close.rolling(self.slow).mean(), 1, -1)
        side[: self.slow] = 0
        return {"side": side, "wake": np.diff(side, prepend=0) != 0}

    def decide(self, ctx: backtape.Context) -> None:
        change = ctx.feature("side") - ctx.position().qty
        (ctx.buy if change > 0 else ctx.sell)(qty=abs(change))


class PeerCross(backtesting.Strategy):
    fast, slow = job.FAST, job.SLOW

    def init(self) -> None:
        close = pd.Series(self.data.Close)
        self.quick, self.long = (self.I(lambda n: close.rolling(n).mean(), n) for n in (self.fast, self.slow))
        self.held = 0

    def next(self) -> None:
        wanted = 1 if self.quick[-1] > self.long[-1] else -1
        if wanted != self.held:
            (self.buy if wanted > 0 else self.sell)(size=abs(wanted - self.held))
            self.held = wanted


def with_features(bars: pd.DataFrame) -> float:
    return backtape.run(job.spec_of(bars, Cross)).metrics["final_equity_usd"]


def time_here(name: str, count: int | None) -> None:
    """Imports are paid for first, on a few bars whose prices share no segment with the job's."""
    run, bars, equity = {"peer": job.with_backtesting, "own": with_features}[name], job.read_bars()[:count], []
    run(bars[:500] * 2)
    print(seconds_of(lambda: equity.append(run(bars))), *equity)


def one_run(rounds: int, count: int | None) -> None:
    equities = []

    def in_a_new_process(name: str) -> float:
        command = [sys.executable, __file__, "--here", name, *(["--bars", str(count)] if count else [])]
        seconds, equity = map(float, subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split())
        equities.append(equity)
        return seconds

    def last_of(runs: int) -> float:
        with empty_home():
            return [in_a_new_process("own") for _ in range(runs)][-1]

    trials = {
        "backtesting.py": partial(in_a_new_process, "peer"),
        "features, empty store": partial(last_of, 1),
        "features, same data again": partial(last_of, 2),
    }
    show(medians(trials, rounds))
    if max(equities) - min(equities) > EQUITY_TOLERANCE:
        sys.exit("The final equities differ, so these times do not compare.")


def optimize(bars: pd.DataFrame) -> None:
    with warnings.catch_warnings(action="ignore"):  # that the last trade stays open
        test = backtesting.Backtest(bars.rename(columns=str.title), PeerCross, cash=job.CASH, commission=job.FEE)
        test.optimize(fast=list(FASTS), slow=list(SLOWS), maximize="Equity Final [$]")


def sweep(bars: pd.DataFrame) -> None:
    grid = {"agent.params.fast": list(FASTS), "agent.params.slow": list(SLOWS)}
    times = {"backtesting.py, optimize": seconds_of(partial(optimize, bars))}
    with empty_pool(2):
        backtape.runs()  # starts the server
        times["features, sweep"] = seconds_of(partial(backtape.sweep, job.spec_of(bars, Cross), grid))
    show(times)


def show(times: dict[str, float]) -> None:
    peer = next(iter(times.values()))
    for name, seconds in times.items():
        print(f"{name:28}{seconds:9.3f} s{peer / seconds:8.2f}x")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--bars", type=int, help="only the first so many")
    parser.add_argument("--sweep", action="store_true", help="100 variants, on two cores")
    parser.add_argument("--here", choices=["peer", "own"], help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        time_here(arguments.here, arguments.bars)
    else:
        print(machine())
        sweep(job.read_bars()[: arguments.bars]) if arguments.sweep else one_run(arguments.rounds, arguments.bars)
