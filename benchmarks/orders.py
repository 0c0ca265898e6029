"""Time against the count of resting orders, and targets beside bt and backtesting.py.

Every Backtape time runs from bars in memory to metrics, with every event durably logged.
"""

import argparse
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from timing import empty_home, machine, medians, seconds_of

import backtape

CASH = 1_000_000


def on_empty_store(spec: dict, equities: dict[str, float] | None = None) -> float:
    with empty_home():
        backtape.runs()  # starts the server
        results = []
        seconds = seconds_of(lambda: results.append(backtape.run(spec)))
    if equities is not None:
        equities["Backtape"] = results[0].metrics["final_equity_usd"]
    return seconds


def bars_of(close: np.ndarray, index: pd.DatetimeIndex) -> pd.DataFrame:
    """Each opens at the close before, so a peer that trades at a close gets the price that Backtape does."""
    opening = np.concatenate((close[:1], close[:-1]))
    prices = {"open": opening, "high": np.maximum(opening, close), "low": np.minimum(opening, close), "close": close}
    return pd.DataFrame(prices | {"volume": 1e9}, index=index)


class Brackets:
    """One new bracket at each bar, whose levels are never reached."""

    def __init__(self, rests: bool) -> None:
        self.rests = rests

    def decide(self, ctx: backtape.Context) -> None:
        ctx.buy(qty=0.01, limit=50 if self.rests else None, take_profit=1_000, stop_loss=1)


def resting_orders(rounds: int) -> None:
    for rests, what in ((True, "its entry resting"), (False, "its exits resting")):
        trials = {}
        for count in (500, 1_000, 2_000, 4_000):
            bars = bars_of(100 + np.sin(np.arange(count)), pd.date_range("2024-01-01", periods=count, freq="1h"))
            agent = {"python": Brackets, "params": {"rests": rests}}
            trials[f"{count:,}"] = partial(on_empty_store, {"market": {"bars": {"X": bars}}, "agent": agent})
        times = ", ".join(f"{count} bars {seconds:.2f} s" for count, seconds in medians(trials, rounds).items())
        print(f"A new bracket at each bar, {what}: {times}")


class EqualWeights:
    def decide(self, ctx: backtape.Context) -> None:
        ctx.rebalance(dict.fromkeys(ctx.symbols, 1 / len(ctx.symbols)))


def rebalance(rounds: int, symbols: int = 500) -> None:
    import bt

    days = pd.bdate_range("2015-01-05", periods=2_520)
    walks = np.random.default_rng(1).normal(0.0002, 0.015, (len(days), symbols)).cumsum(axis=0)
    closes = pd.DataFrame((100 * np.exp(walks)).round(2), days, [f"S{number}" for number in range(symbols)])
    equities: dict[str, float] = {}

    def with_bt() -> None:
        # Backtape learns that a week is over from the next bar, as this market has no calendar: so Monday's close.
        steps = [
            bt.algos.RunWeekly(run_on_first_date=False),
            bt.algos.SelectAll(),
            bt.algos.WeighEqually(),
            bt.algos.Rebalance(),
        ]
        test = bt.Backtest(bt.Strategy("equal", steps), closes, CASH, integer_positions=False, progress_bar=False)
        bt.run(test)
        equities["bt"] = float(test.strategy.values.iloc[-1])

    spec = {
        "market": {"kind": "spot", "bars": {symbol: bars_of(closes[symbol].to_numpy(), days) for symbol in closes}},
        "broker": {"cash": CASH, "taker_bps": 0, "slippage_bps_per_million": 0},
        "agent": {"python": EqualWeights, "every": "1w"},
    }
    times = medians({"bt": partial(seconds_of, with_bt), "Backtape": partial(on_empty_store, spec, equities)}, rounds)
    print(f"\nA weekly rebalance of {symbols} symbols over ten years of daily bars")
    for name, seconds in times.items():
        print(f"  {name:9}{seconds:7.2f} s  {times['bt'] / seconds:5.2f}x bt  final equity {equities[name]:,.2f}")
    if abs(equities["bt"] - equities["Backtape"]) > 0.05:
        sys.exit("The final equities differ, so these times do not compare.")


class AllIn:
    side = 0

    def decide(self, ctx: backtape.Context) -> None:
        if (slow := ctx.sma(20)) is not None:
            side = 1 if ctx.sma(10) > slow else -1
            if side == -self.side:
                ctx.target(weight=side)
            self.side = side


def all_in(_: int) -> None:
    import backtesting
    from backtesting.lib import crossover
    from backtesting.test import GOOG, SMA

    class Cross(backtesting.Strategy):
        def init(self) -> None:
            self.fast, self.slow = (self.I(SMA, self.data.Close, period) for period in (10, 20))

        def next(self) -> None:
            if crossover(self.fast, self.slow):
                self.buy()
            elif crossover(self.slow, self.fast):
                self.sell()

    with warnings.catch_warnings(action="ignore"):  # that the last trade stays open
        peer = backtesting.Backtest(GOOG, Cross, cash=10_000, commission=0.002, exclusive_orders=True).run()
    broker = {"taker_bps": 20, "lot": 1, "slippage_bps_per_million": 0}
    with empty_home():
        ours = backtape.run({"market": {"bars": {"GOOG": GOOG}}, "broker": broker, "agent": {"python": AllIn}}).metrics
    figures = {
        "backtesting.py": (peer["# Trades"], round(peer["Equity Final [$]"], 4)),
        "Backtape": (ours["total_trades"], round(ours["final_equity_usd"], 4)),
    }
    print("\nAll in at each cross:", "; ".join(f"{name} {n} trades, {end:,}" for name, (n, end) in figures.items()))
    if len(set(figures.values())) > 1:
        sys.exit("They differ.")


def main() -> None:
    parts = {"resting": resting_orders, "all-in": all_in, "rebalance": rebalance}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(f"Medians of {options.rounds} rounds; {machine()}\n")
    for part in options.parts:
        parts[part](options.rounds)


if __name__ == "__main__":
    main()
