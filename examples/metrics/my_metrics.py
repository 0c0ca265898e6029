"""Metrics of your own, for runs that are already stored: `backtape rebuild --metric my_metrics.py:calmar`."""

import backtape


def calmar(result: backtape.Result) -> float | None:
    cagr, drawdown_pct = result.metrics["cagr"], result.metrics["max_drawdown_pct"]
    return cagr * 100 / drawdown_pct if cagr is not None and drawdown_pct else None


def worst_trade_usd(result: backtape.Result) -> float:
    return result.trades.dropna(subset="closed_at").pnl_usd.min()
