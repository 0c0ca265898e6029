"""Backtape beside backtesting.py, backtrader and vectorbt on one job, and against itself at other sizes.

Every Backtape time runs from bars in memory to metrics, with every event durably logged.
"""

import argparse
import gc
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import job
import numpy as np
import pandas as pd
from timing import empty_home, machine, medians, seconds_of

import backtape
from backtape.adapters.specs import load_spec
from backtape.api.event_loop import in_session
from backtape.api.foreground import drive, drive_blocking
from backtape.api.run import new_run
from backtape.events.control import Owner, RunState
from backtape.service.lifecycle.create import prepare, store_run
from backtape.service.runner.attempt import RunOptions
from backtape.service.session import Session
from backtape.service.store.segments import store_segments

EQUITY_TOLERANCE = 1e-3


def on_empty_store(work: Callable[[], object]) -> float:
    with empty_home():
        backtape.runs()  # starts the server
        return seconds_of(work)


def as_in_a_sweep(spec: dict, fast_forward: bool = True) -> tuple[float, backtape.Result]:
    """Times what a variant does once its market is stored and decoded: from building the agent to the metrics."""

    async def third_variant(session: Session) -> tuple[float, backtape.Result]:
        market = prepare(load_spec(spec)).market
        segments = await store_segments(session.bus, market.replayer)

        async def start(session: Session, owner: Owner, _: RunOptions) -> RunState:
            return await store_run(session.bus, prepare(load_spec(spec), market), None, owner, segments=segments)

        for _ in range(3):
            gc.collect()
            began = time.perf_counter()
            ending = await drive(session, start, RunOptions(fast_forward=fast_forward, cache_curve=False))
        return time.perf_counter() - began, ending.completed()

    with empty_home():
        return in_session(third_variant)


def against_peers(bars: pd.DataFrame, rounds: int) -> None:
    equities: dict[str, float] = {}

    def keeping(name: str, run: Callable[[pd.DataFrame], float]) -> Callable[[], None]:
        with empty_home():
            run(bars[:2_000])  # imports
        return lambda: equities.update({name: run(bars)})

    def stored() -> float:
        seconds, result = as_in_a_sweep(job.spec_of(bars))
        equities["Backtape, ticks stored"] = result.metrics["final_equity_usd"]
        return seconds

    trials = {
        "backtesting.py": partial(seconds_of, keeping("backtesting.py", job.with_backtesting)),
        "Backtape, empty store": partial(on_empty_store, keeping("Backtape, empty store", job.with_backtape)),
        "Backtape, ticks stored": stored,
    }
    times = medians(trials, rounds)
    times["backtrader"] = seconds_of(keeping("backtrader", job.with_backtrader))  # once: it is slow
    job.with_vectorbt(bars)  # compiles it
    times |= medians({"vectorbt": partial(seconds_of, keeping("vectorbt", job.with_vectorbt))}, rounds)
    print(f"{'':24}{'seconds':>9}{'bars a second':>15}{'x backtesting.py':>18}{'final equity':>17}")
    for name, seconds in times.items():
        ratio = times["backtesting.py"] / seconds
        print(f"{name:24}{seconds:9.3f}{len(bars) / seconds:15,.0f}{ratio:18.2f}{equities[name]:17,.4f}")
    if max(equities.values()) - min(equities.values()) > EQUITY_TOLERANCE:
        sys.exit("The final equities differ, so these times do not compare.")


class MostlyInASignal:
    """Rests for 25 ticks after each signal, whose levels are far away, so most of them last their 8 hours."""

    def __init__(self) -> None:
        self.rested = 0

    def decide(self, ctx: backtape.Context) -> None:
        self.rested += 1
        if self.rested > 25:
            close, self.rested = ctx.bar().close, 0
            ctx.signal(side="long", qty=1, take_profit=close * 1.05, stop_loss=close * 0.95, minutes=480)


def fast_forward(bars: pd.DataFrame, rounds: int) -> None:
    results = {}

    def run(skip: bool) -> None:
        start = new_run(job.spec_of(bars, MostlyInASignal), None, True)
        results[skip] = drive_blocking(start, RunOptions(fast_forward=skip)).completed()

    ways = {"on": partial(run, True), "off": partial(run, False)}
    empty = medians({name: partial(on_empty_store, way) for name, way in ways.items()}, rounds)
    spec = job.spec_of(bars, MostlyInASignal)
    stored = medians({"on": lambda: as_in_a_sweep(spec)[0], "off": lambda: as_in_a_sweep(spec, False)[0]}, rounds)
    if results[True].digest != results[False].digest:
        sys.exit("Fast-forward changed the digest.")
    asked = results[True].metrics["total_decisions"] / len(bars)
    print(f"\nFast-forward, in a signal for {1 - asked:.0%} of the ticks")
    for name, times in (("empty store", empty), ("ticks stored", stored)):
        print(f"  {name}: {times['on']:.3f} s with, {times['off']:.3f} s without: {times['off'] / times['on']:.2f}x")


class CrossOnEach:
    """The job's rule on every symbol."""

    def __init__(self) -> None:
        self.states: dict[str, list] = {}

    def decide(self, ctx: backtape.Context) -> None:
        if not self.states:
            self.states = {symbol: [backtape.SMA(job.FAST), backtape.SMA(job.SLOW), 0] for symbol in ctx.symbols}
        for symbol, state in self.states.items():
            close = ctx.bar(symbol).close
            fast, slow = state[0].update(close), state[1].update(close)
            if slow is not None and (wanted := 1 if fast > slow else -1) != state[2]:
                (ctx.buy if wanted > 0 else ctx.sell)(symbol, qty=abs(wanted - state[2]) / 100)
                state[2] = wanted


def many_symbols(bars: pd.DataFrame, rounds: int) -> None:
    each = len(bars) // 100
    markets = {
        "1 symbol": {"BTC": bars},
        "100 symbols": {f"S{n}": bars[n * each : (n + 1) * each].set_axis(bars.index[:each]) for n in range(100)},
    }
    runs = {name: partial(backtape.run, job.spec_of(market, CrossOnEach)) for name, market in markets.items()}
    times = medians({name: partial(on_empty_store, run) for name, run in runs.items()}, rounds)
    one, hundred = (seconds / len(bars) * 1e6 for seconds in times.values())
    print(f"\nThe same bars as 100 symbols: {hundred:.2f} us a bar, against {one:.2f} as one: {hundred / one:.2f}x")


def lengthened(bars: pd.DataFrame, times: int) -> pd.DataFrame:
    index = pd.date_range(bars.index[0], periods=len(bars) * times, freq="1min", name="time")
    return pd.DataFrame({name: np.tile(bars[name], times) for name in bars}, index=index, copy=False)


def measure_length(bars: pd.DataFrame, times: int) -> None:
    on_empty_store(partial(job.with_backtape, bars[:2_000]))
    seconds = on_empty_store(partial(job.with_backtape, lengthened(bars, times)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1_024)
    print(json.dumps([seconds, peak / 1e6]))


def ten_times(rounds: int) -> None:
    """Each size has a process of its own, so that its peak memory is its own."""
    peaks_mb = {}

    def trial(times: int) -> float:
        command = [sys.executable, __file__, "--length", str(times)]
        seconds, peaks_mb[times] = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        return seconds

    short, long = medians({str(times): partial(trial, times) for times in (1, 10)}, min(rounds, 3)).values()
    print(
        f"Ten times the bars: {long:.2f} s against {short:.2f}: {long / short:.1f}x the time, {peaks_mb[10]:.0f} MB\n"
    )


def start_up(rounds: int) -> None:
    ask = partial(subprocess.run, [sys.executable, "-m", "backtape", "--help"], capture_output=True, check=True)
    print(f"\nbacktape --help: {medians({'help': partial(seconds_of, ask)}, rounds)['help']:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["length", "peers", "signals", "symbols", "help"])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--length", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    bars = job.read_bars()
    if options.length:
        return measure_length(bars, options.length)
    print(f"{len(bars):,} bars; medians of {options.rounds} rounds; {machine()}\n")
    parts = {
        "length": ten_times,  # first: a child's peak memory starts from its parent's
        "peers": partial(against_peers, bars),
        "signals": partial(fast_forward, bars),
        "symbols": partial(many_symbols, bars),
        "help": start_up,
    }
    for part in options.parts:
        parts[part](options.rounds)
    return None


if __name__ == "__main__":
    main()
