"""The benchmark job, written for Backtape and for each peer. Each function returns the final equity.

From the 201st bar on, hold +1 while the 50-bar mean close is above the 200-bar mean, and otherwise -1.
"""

import warnings

import numpy as np
import pandas as pd
from timing import real_file

import backtape

CASH = 10_000_000
FEE = 0.00045
FAST, SLOW = 50, 200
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


def spec_of(bars: object, agent: object = Cross, **agent_keys: object) -> dict:
    return {
        "market": {"bars": bars if isinstance(bars, dict) else {"BTC": bars}},
        "broker": {"cash": CASH, "slippage_bps_per_million": 0},
        "agent": {"python": agent, **agent_keys},
    }


def with_backtape(bars: pd.DataFrame) -> float:
    return backtape.run(spec_of(bars)).metrics["final_equity_usd"]


def with_backtesting(bars: pd.DataFrame) -> float:
    import backtesting

    backtesting.backtesting._tqdm = lambda steps, **_: steps  # its progress bar would slow it

    class Strategy(backtesting.Strategy):
        def init(self) -> None:
            close = pd.Series(self.data.Close)
            self.fast, self.slow = (self.I(lambda n: close.rolling(n).mean(), n) for n in (FAST, SLOW))
            self.held = 0

        def next(self) -> None:
            wanted = 1 if self.fast[-1] > self.slow[-1] else -1
            if wanted != self.held:
                (self.buy if wanted > 0 else self.sell)(size=abs(wanted - self.held))
                self.held = wanted

    with warnings.catch_warnings(action="ignore"):  # that the last trade stays open
        test = backtesting.Backtest(bars.rename(columns=str.title), Strategy, cash=CASH, commission=FEE)
        return float(test.run()["Equity Final [$]"])


def with_backtrader(bars: pd.DataFrame) -> float:
    import backtrader

    class Strategy(backtrader.Strategy):
        def __init__(self) -> None:
            self.fast, self.slow = (backtrader.ind.SMA(period=n) for n in (FAST, SLOW))
            self.held = 0

        def next(self) -> None:
            wanted = 1 if self.fast[0] > self.slow[0] else -1
            if len(self) > SLOW and wanted != self.held:
                (self.buy if wanted > 0 else self.sell)(size=abs(wanted - self.held))
                self.held = wanted

    cerebro = backtrader.Cerebro(stdstats=False)
    cerebro.adddata(backtrader.feeds.PandasData(dataname=bars.tz_localize(None)))
    cerebro.addstrategy(Strategy)
    cerebro.broker.setcash(CASH)
    cerebro.broker.setcommission(commission=FEE)
    cerebro.run()
    return float(cerebro.broker.getvalue())


def with_vectorbt(bars: pd.DataFrame) -> float:
    import vectorbt

    bars = bars.tz_localize(None)  # with a zone, it spends seconds converting the index
    wanted = np.where(bars.close.rolling(FAST).mean() > bars.close.rolling(SLOW).mean(), 1.0, -1.0)
    wanted[:SLOW] = 0
    orders = np.concatenate(([0], np.diff(wanted, prepend=0)[:-1]))
    portfolio = vectorbt.Portfolio.from_orders(
        bars.close, np.where(orders == 0, np.nan, orders), price=bars.open, fees=FEE, init_cash=CASH, freq="1min"
    )
    portfolio.sharpe_ratio(), portfolio.max_drawdown(), portfolio.trades.win_rate()
    return float(portfolio.final_value())
