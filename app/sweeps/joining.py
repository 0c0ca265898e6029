"""The test windows of a walk forward, joined into one record."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from backtape.projections.curve import Curve, drawdown_pct
from backtape.projections.metrics import cagr, daily_returns, sharpe, sortino
from backtape.projections.report import Report
from backtape.sweeps.trials import days_a_year


def joined_curve(tests: Sequence[Report]) -> Curve:
    """Each test began flat, with its spec's cash, so its returns are compounded onto what those before it left."""
    cash = tests[0].summary.config.broker.cash
    equity, holding = [np.array([cash])], [np.array([cash])]
    for test in tests:
        own_cash = test.summary.config.broker.cash
        equity.append(test.curve.equity * (max(equity[-1][-1], 0) / own_cash))
        holding.append(test.curve.buy_and_hold * (holding[-1][-1] / own_cash))
    at = np.concatenate([test.curve.at for test in tests])
    return Curve(at, np.concatenate(equity[1:]), np.concatenate(holding[1:]))


def joined_metrics(tests: Sequence[Report]) -> dict[str, Any]:
    config, curve = tests[0].summary.config, joined_curve(tests)
    cash, final = config.broker.cash, float(curve.equity[-1])
    returns = daily_returns(curve, cash, config.market)
    return {
        "final_equity_usd": round(final, 8),
        "total_return_pct": (final - cash) * 100 / cash,
        "cagr": cagr(final / cash, int(curve.at[-1]) - config.market.start_at),
        "sharpe": sharpe(returns, days_a_year(config.market)),
        "sortino": sortino(returns, days_a_year(config.market)),
        "max_drawdown_pct": float(drawdown_pct(curve.equity, cash).max()),
        "total_trades": sum(test.summary.metrics["total_trades"] for test in tests),
        "open_trades_dropped": sum(trade.closed_at is None for test in tests[:-1] for trade in test.tables.trades),
        "total_ticks": len(curve.at),
        "buy_and_hold_return_pct": (float(curve.buy_and_hold[-1]) - cash) * 100 / cash,
    }
