"""The benchmark job, written for each peer. Each `with_` function returns the final equity."""

import multiprocessing
import os
import warnings

import backtesting
import numpy as np
import pandas as pd
from job import CASH, FAST, FASTS, FEE, SLOW, SLOWS

backtesting.backtesting._tqdm = lambda steps, **_: steps  # its progress bar would slow it
warnings.filterwarnings("ignore", "Some trades remain open")


class Cross(backtesting.Strategy):
    fast, slow = FAST, SLOW

    def init(self) -> None:
        close = pd.Series(self.data.Close)
        self.fast_mean, self.slow_mean = (self.I(lambda n: close.rolling(n).mean(), n) for n in (self.fast, self.slow))
        self.held = 0

    def next(self) -> None:
        wanted = 1 if self.fast_mean[-1] > self.slow_mean[-1] else -1
        if wanted != self.held:
            (self.buy if wanted > 0 else self.sell)(size=abs(wanted - self.held))
            self.held = wanted


def _backtest(bars: pd.DataFrame) -> backtesting.Backtest:
    return backtesting.Backtest(bars.rename(columns=str.title), Cross, cash=CASH, commission=FEE)


def with_backtesting(bars: pd.DataFrame) -> float:
    return float(_backtest(bars).run()["Equity Final [$]"])


def best_with_backtesting(bars: pd.DataFrame) -> list[float]:
    """A sweep's best fast mean, slow mean and final equity, on the cores that this process may use."""
    backtesting.Pool = lambda *_, **__: multiprocessing.Pool(len(os.sched_getaffinity(0)))
    stats = _backtest(bars).optimize(fast=FASTS, slow=SLOWS, maximize="Equity Final [$]")
    return [int(stats["_strategy"].fast), int(stats["_strategy"].slow), float(stats["Equity Final [$]"])]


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
