"""A run's figures. One that is undefined is None, never 0, NaN or infinity."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from backtape.engine.market.columns import Floats, Times
from backtape.events.config import MarketConfig
from backtape.events.times import DAY_MS, HOUR_MS
from backtape.projections.books import Trade
from backtape.projections.curve import Curve, drawdown_pct
from backtape.projections.days import returns_of
from backtape.projections.figures import METRICS
from backtape.projections.holdings import SymbolResult, closed_pnls
from backtape.projections.tally import Tally

Metrics = dict[str, Any]
_YEAR_MS = 365.25 * DAY_MS
_NOISE = 1e-11  # a deviation this small is rounding error, and would make a ratio of it absurd


def in_order(metrics: Metrics) -> Metrics:
    return {name: metrics[name] for name in METRICS if name in metrics}


def curve_metrics(curve: Curve, values: Floats, cash: float, market: MarketConfig) -> Metrics:
    """Those that follow from an account's `values` alone, be it the run's, the benchmark's or a walk forward's."""
    has_ticks = len(values) > 0
    final = round(float(values[-1]), 8) if has_ticks else cash
    returns, drawdown = returns_of(values, cash, curve.days, market), drawdown_pct(values, cash)
    growth = cagr(final / cash, int(curve.at[-1]) - market.start_at) if has_ticks else None
    deepest = float(drawdown.max()) if has_ticks else None
    longest = longest_drawdown_ms(curve.at, drawdown, market.start_at) / DAY_MS if has_ticks else None
    return {
        "final_equity_usd": final,
        "total_return_pct": (final - cash) * 100 / cash,
        "cagr": growth,
        "sharpe": sharpe(returns.value, returns.periods_a_year),
        "sortino": sortino(returns.value, returns.periods_a_year),
        "calmar": None if growth is None or not deepest else _finite(growth * 100 / deepest),
        "volatility_pct": volatility_pct(returns.value, returns.periods_a_year),
        "max_drawdown_pct": deepest,
        "max_drawdown_duration_days": longest,
    }


def benchmark_metrics(curve: Curve, cash: float, market: MarketConfig) -> Metrics:
    own, other = (returns_of(values, cash, curve.days, market) for values in (curve.equity, curve.benchmark))
    count = min(len(own.value), len(other.value))
    mine, theirs = own.value[:count], other.value[:count]
    beta = alpha = None
    if _deviation(theirs):
        beta = float(np.mean((mine - mine.mean()) * (theirs - theirs.mean())) / theirs.var())
        alpha = _compounded(1 + float(np.mean(mine - beta * theirs)), own.periods_a_year)

    def return_pct(values: Floats) -> float | None:
        return (round(float(values[-1]), 8) - cash) * 100 / cash if len(values) else None

    return {
        "buy_and_hold_return_pct": return_pct(curve.buy_and_hold),
        "benchmark_return_pct": return_pct(curve.benchmark),
        "alpha": alpha,
        "beta": beta,
        "information_ratio": sharpe(mine - theirs, own.periods_a_year),
    }


def trade_metrics(trades: Sequence[Trade], symbols: Sequence[SymbolResult]) -> Metrics:
    pnls = closed_pnls(trades)
    wins, losses = [pnl for pnl in pnls if pnl > 0], [pnl for pnl in pnls if pnl < 0]
    held_ms = sum(trade.closed_at - trade.opened_at for trade in trades if trade.closed_at is not None)
    return {
        "total_trades": len(pnls),
        "win_rate": ratio(len(wins), len(pnls)),
        "profit_factor": ratio(math.fsum(wins), -math.fsum(losses)),
        "expectancy_usd": ratio(math.fsum(pnls), len(pnls)),
        "avg_win_usd": ratio(math.fsum(wins), len(wins)),
        "avg_loss_usd": ratio(math.fsum(losses), len(losses)),
        "best_trade_usd": max(pnls, default=None),
        "worst_trade_usd": min(pnls, default=None),
        "avg_trade_hours": ratio(held_ms / HOUR_MS, len(pnls)),
        "open_trades": len(trades) - len(pnls),
        "unrealized_pnl_usd": math.fsum(symbol.unrealized_pnl_usd for symbol in symbols),
    }


def activity_metrics(curve: Curve, start_at: int, ticks_held: int, symbols: Sequence[SymbolResult]) -> Metrics:
    equity_years = float(curve.equity.mean()) * (int(curve.at[-1]) - start_at) / _YEAR_MS if len(curve.at) else 0.0
    return {
        "time_in_market_pct": ratio(ticks_held * 100, len(curve.at)),
        "turnover": ratio(math.fsum(symbol.traded_usd for symbol in symbols), max(equity_years, 0.0)),
        "total_ticks": len(curve.at),
    }


def tally_metrics(tally: Tally, decisions: int) -> Metrics:
    model_cost = None if tally.count("unpriced_call") else float(tally.model_cost)
    rejections = {rule: seen.count for rule, seen in tally.refusals.items()}
    return {
        "total_fees_usd": float(tally.fees),
        "total_funding_usd": float(tally.funding_paid),
        "total_interest_usd": float(tally.interest_paid),
        "total_slippage_usd": float(tally.slippage),
        "total_dividends_usd": float(tally.dividends),
        "total_shortfall_usd": float(tally.shortfall),
        "total_ai_cost_usd": model_cost,
        "cost_per_decision_usd": None if model_cost is None else ratio(model_cost, decisions),
        "total_decisions": decisions,
        "total_proposed_actions": tally.proposed,
        "total_accepted_actions": tally.proposed - sum(rejections.values()),
        "rejections_by_rule": rejections,
        "failed_decisions": tally.count("failed_decision"),
        "tool_errors": tally.count("tool_error"),
        "ambiguous_fills": tally.count("ambiguous_fill"),
        "liquidations": tally.count("liquidation"),
    }


def ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def cagr(growth: float, elapsed_ms: int) -> float | None:
    return _compounded(growth, _YEAR_MS / elapsed_ms) if elapsed_ms > 0 else None


def sharpe(returns: Floats, periods_a_year: float) -> float | None:
    deviation = _deviation(returns)
    return float(returns.mean()) / deviation * math.sqrt(periods_a_year) if deviation else None


def sortino(returns: Floats, periods_a_year: float) -> float | None:
    downside = math.sqrt(np.mean(np.minimum(returns, 0) ** 2)) if len(returns) > 1 else 0.0
    return float(returns.mean()) / downside * math.sqrt(periods_a_year) if downside > _NOISE else None


def volatility_pct(returns: Floats, periods_a_year: float) -> float | None:
    return _deviation(returns) * math.sqrt(periods_a_year) * 100 if len(returns) > 1 else None


def longest_drawdown_ms(at: Times, drawdown: Floats, start_at: int) -> int:
    """From a peak to the close that regains it, or to the end."""
    edges = np.flatnonzero(np.diff(drawdown > 0, prepend=False, append=False))
    falls, recoveries = edges[::2], np.minimum(edges[1::2], len(at) - 1)
    return int((at[recoveries] - np.where(falls > 0, at[falls - 1], start_at)).max(initial=0))


def _deviation(returns: Floats) -> float:
    deviation = float(returns.std(ddof=1)) if len(returns) > 1 else 0.0
    return deviation if deviation > _NOISE else 0.0


def _compounded(growth: float, times: float) -> float | None:
    try:
        return math.pow(growth, times) - 1 if growth >= 0 else None
    except OverflowError:
        return None


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
