"""What benchmarks/backtest.py times, each in a new process: `trials.py NAME BARS_FILE [--profile]`.

Importing the library, reading the bars and starting the server come before the clock starts. Nothing is run first.
"""

import json
import sys
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from importlib import import_module

import job
import numpy as np
import pandas as pd
from breakdown import sampled
from timing import peak_mb, seconds_of

import backtape

Work = Callable[[], object]  # returns what has to be equal for times to compare


def start_backtape() -> None:
    """Backtape imports its parts when they are first used."""
    for module in ("api.run", "api.sweep", "adapters.data.market", "adapters.agent_code.feature_methods"):
        import_module(f"backtape.{module}")
    backtape.runs()  # starts the server


def own(bars: object, agent: type) -> Work:
    start_backtape()
    return partial(job.with_backtape, bars, agent)


def own_sweep(bars: pd.DataFrame) -> Work:
    start_backtape()
    return partial(job.best_with_backtape, bars, job.CrossWithFeatures)


def in_a_signal(bars: pd.DataFrame, fast_forward: bool) -> Work:
    from backtape.api.foreground import drive_blocking
    from backtape.api.run import new_run
    from backtape.service.runner.attempt import RunOptions

    start_backtape()
    spec, options = job.spec_of(bars, job.MostlyInASignal), RunOptions(fast_forward=fast_forward)
    return lambda: drive_blocking(new_run(spec, None, True), options).completed().digest


def peer(bars: pd.DataFrame, function: str, library: str = "backtesting") -> Work:
    import_module(library)
    work = partial(getattr(import_module("peers"), function), bars)
    if library == "vectorbt":
        work()  # compiles it
    return work


def as_symbols(bars: pd.DataFrame, count: int) -> dict[str, pd.DataFrame]:
    each = len(bars) // count
    return {f"S{n}": bars[n * each : (n + 1) * each].set_axis(bars.index[:each]) for n in range(count)}


def lengthened(bars: pd.DataFrame, times: int) -> pd.DataFrame:
    index = pd.date_range(bars.index[0], periods=len(bars) * times, freq="1min", name="time")
    return pd.DataFrame({name: np.tile(bars[name], times) for name in bars}, index=index, copy=False)


TRIALS: dict[str, Callable[[pd.DataFrame], Work]] = {
    "backtesting.py": partial(peer, function="with_backtesting"),
    "backtrader": partial(peer, function="with_backtrader", library="backtrader"),
    "vectorbt": partial(peer, function="with_vectorbt", library="vectorbt"),
    "optimize": partial(peer, function="best_with_backtesting"),
    "every tick": partial(own, agent=job.Cross),
    "features": partial(own, agent=job.CrossWithFeatures),
    "sweep": own_sweep,
    "1 symbol": lambda bars: own(as_symbols(bars, 1), job.CrossOnEach),
    "100 symbols": lambda bars: own(as_symbols(bars, 100), job.CrossOnEach),
    "ten times": lambda bars: own(lengthened(bars, 10), job.Cross),
    "skipping": partial(in_a_signal, fast_forward=True),
    "stepping": partial(in_a_signal, fast_forward=False),
}


def main(name: str, bars_file: str, *flags: str) -> None:
    work, measured = TRIALS[name](pd.read_pickle(bars_file)), {}

    def timed() -> None:
        began = time.process_time()
        with sampled() if "--profile" in flags else nullcontext({}) as parts:
            measured["answer"] = work()
        measured.update(cpu_seconds=time.process_time() - began, parts=parts)

    seconds = seconds_of(timed)
    print(json.dumps({"seconds": seconds, "peak_mb": peak_mb(), **measured}))


if __name__ == "__main__":
    main(*sys.argv[1:])
