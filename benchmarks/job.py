"""The benchmark job, written for Backtape. `with_backtape` returns the final equity.

From the 201st bar on, hold +1 while the 50-bar mean close is above the 200-bar mean, and otherwise -1.
"""

import numpy as np
import pandas as pd
from timing import real_file

import backtape

CASH = 10_000_000
FEE = 0.00045
FAST, SLOW = 50, 200
FASTS, SLOWS = range(20, 120, 10), range(150, 400, 25)  # a sweep's 100 variants
PRICES = ["open", "high", "low", "close", "volume"]


def read_bars() -> pd.DataFrame:
    bars = pd.read_csv(real_file("bench/*.csv.gz"), header=None, usecols=range(6), names=["time", *PRICES])
    return bars.set_index(pd.to_datetime(bars.pop("time"), unit="us", utc=True))


class Cross:
    """Decides in Python at every tick, and computes both means as the bars arrive."""

    def __init__(self, fast: int = FAST, slow: int = SLOW) -> None:
        self.fast, self.slow = backtape.SMA(fast), backtape.SMA(slow)
        self.held = 0
        self.is_warm = False

    def decide(self, ctx: backtape.Context) -> None:
        close = ctx.bar().close
        fast, slow = self.fast.update(close), self.slow.update(close)
        if not self.is_warm:
            self.is_warm = slow is not None
            return
        wanted = 1 if fast > slow else -1
        if wanted != self.held:
            (ctx.buy if wanted > 0 else ctx.sell)(qty=abs(wanted - self.held))
            self.held = wanted


class CrossWithFeatures:
    """Computes both means as whole columns, and is asked only where they cross."""

    def __init__(self, fast: int = FAST, slow: int = SLOW) -> None:
        self.fast, self.slow = fast, slow

    @backtape.features
    def signals(self, bars: pd.DataFrame) -> dict[str, np.ndarray]:
        side = np.where(bars.close.rolling(self.fast).mean() > bars.close.rolling(self.slow).mean(), 1, -1)
        side[: self.slow] = 0
        return {"side": side, "wake": np.diff(side, prepend=0) != 0}

    def decide(self, ctx: backtape.Context) -> None:
        change = ctx.feature("side") - ctx.position().qty
        (ctx.buy if change > 0 else ctx.sell)(qty=abs(change))


class CrossOnEach:
    """The rule on every symbol."""

    def __init__(self) -> None:
        self.states: dict[str, list] = {}

    def decide(self, ctx: backtape.Context) -> None:
        if not self.states:
            self.states = {symbol: [backtape.SMA(FAST), backtape.SMA(SLOW), 0] for symbol in ctx.symbols}
        for symbol, state in self.states.items():
            close = ctx.bar(symbol).close
            fast, slow = state[0].update(close), state[1].update(close)
            if slow is not None and (wanted := 1 if fast > slow else -1) != state[2]:
                (ctx.buy if wanted > 0 else ctx.sell)(symbol, qty=abs(wanted - state[2]) / 100)
                state[2] = wanted


class MostlyInASignal:
    """Rests for 25 ticks after each signal, whose levels are far away, so most of them last their 8 hours."""

    def __init__(self) -> None:
        self.rested = 0

    def decide(self, ctx: backtape.Context) -> None:
        self.rested += 1
        if self.rested > 25:
            close, self.rested = ctx.bar().close, 0
            ctx.signal(side="long", qty=1, take_profit=close * 1.05, stop_loss=close * 0.95, minutes=480)


def spec_of(bars: object, agent: object = Cross, **agent_keys: object) -> dict:
    return {
        "market": {"bars": bars if isinstance(bars, dict) else {"BTC": bars}},
        "broker": {"cash": CASH, "slippage_bps_per_million": 0},
        "agent": {"python": agent, **agent_keys},
    }


def with_backtape(bars: object, agent: object = Cross) -> float:
    return backtape.run(spec_of(bars, agent)).metrics["final_equity_usd"]


def best_with_backtape(bars: pd.DataFrame, agent: object) -> list[float]:
    """A sweep's best fast mean, slow mean and final equity."""
    grid = {"agent.params.fast": FASTS, "agent.params.slow": SLOWS}
    result = backtape.sweep(spec_of(bars, agent), grid, rank_by="final_equity_usd")
    assert result.status == "complete"
    return [*result.best.settings.values(), result.best.metrics["final_equity_usd"]]
