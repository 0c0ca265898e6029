"""`luck` on the benchmark job, beside a replay of the same run. It also checks the job's metrics against its peers'."""

import argparse
import math

from job import read_bars, spec_of
from timing import empty_home, machine, medians, seconds_of

import backtape
from backtape.service.store.segments import forget_segments

# From backtesting.py and empyrical-reloaded, on the whole job.
PEERS = {
    "volatility_pct": 0.435434,
    "beta": 0.001128,
    "expectancy_usd": -76.7549,
    "best_trade_usd": 6_230.7241,
    "worst_trade_usd": -2_753.7915,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    with empty_home():
        result = backtape.run(spec_of(read_bars()))
        for name, figure in PEERS.items():
            assert math.isclose(result.metrics[name], figure, rel_tol=1e-6, abs_tol=1e-6), (name, result.metrics[name])

        def cold(work: object) -> float:
            forget_segments()
            return seconds_of(lambda: work(result.run_id))

        seconds = medians({"luck": lambda: cold(backtape.luck), "replay": lambda: cold(backtape.replay)}, rounds)
        shifts = backtape.luck(result.run_id).shifts
    print(machine())
    print(f"luck, {shifts:,} shifts: {seconds['luck']:.2f} s, {seconds['luck'] / seconds['replay']:.2f} times a replay")


if __name__ == "__main__":
    main()
