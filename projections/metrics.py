"""A run's figures. One that is undefined is None, never 0, NaN or infinity."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from backtape.engine.market.columns import Floats, Times
from backtape.events.config import ROUND_THE_CLOCK, MarketConfig
from backtape.events.times import DAY_MS
from backtape.projections.books import Trade
from backtape.projections.curve import Curve, drawdown_pct
from backtape.projections.tally import Tally

Metrics = dict[str, Any]
_YEAR_MS = 365.25 * DAY_MS
_NOISE = 1e-14  # a deviation this small is rounding error, and would make a ratio of it absurd
_LONGEST_HOLIDAY = 3  # weekdays in a row


def metrics_of(
    market: MarketConfig, cash: float, curve: Curve, trades: Sequence[Trade], tally: Tally, decisions: int
) -> Metrics:
    has_ticks = len(curve.at) > 0
    final = round(float(curve.equity[-1]), 8) if has_ticks else cash
    returns = daily_returns(curve, cash, market)
    days_a_year = 365 if market.calendar == ROUND_THE_CLOCK else 252
    drawdown = drawdown_pct(curve.equity, cash)
    pnls = [trade.pnl_usd for trade in trades if trade.closed_at is not None]
    wins, losses = [pnl for pnl in pnls if pnl > 0], [pnl for pnl in pnls if pnl < 0]
    model_cost = None if tally.unpriced_calls else float(tally.model_cost)
    return {
        "final_equity_usd": final,
        "total_return_pct": (final - cash) * 100 / cash,
        "cagr": cagr(final / cash, int(curve.at[-1]) - market.start_at) if has_ticks else None,
        "sharpe": sharpe(returns, days_a_year),
        "sortino": sortino(returns, days_a_year),
        "max_drawdown_pct": float(drawdown.max()) if has_ticks else None,
        "max_drawdown_duration_days": longest_drawdown_ms(curve.at, drawdown, market.start_at) / DAY_MS
        if has_ticks
        else None,
        "total_trades": len(pnls),
        "win_rate": ratio(len(wins), len(pnls)),
        "profit_factor": ratio(math.fsum(wins), -math.fsum(losses)),
        "avg_win_usd": ratio(math.fsum(wins), len(wins)),
        "avg_loss_usd": ratio(math.fsum(losses), len(losses)),
        "total_fees_usd": float(tally.fees),
        "total_funding_usd": float(tally.funding_paid),
        "total_slippage_usd": float(tally.slippage),
        "total_dividends_usd": float(tally.dividends),
        "total_shortfall_usd": float(tally.shortfall),
        "total_ai_cost_usd": model_cost,
        "cost_per_decision_usd": None if model_cost is None else ratio(model_cost, decisions),
        "total_ticks": len(curve.at),
        "total_decisions": decisions,
        "total_proposed_actions": tally.proposed,
        "total_accepted_actions": tally.proposed - tally.rejections.total(),
        "rejections_by_rule": dict(tally.rejections),
        "failed_decisions": tally.failed_decisions,
        "ambiguous_fills": tally.ambiguous_fills,
        "liquidations": tally.liquidations,
        "buy_and_hold_return_pct": (float(curve.buy_and_hold[-1]) - cash) * 100 / cash if has_ticks else None,
    }


def ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def cagr(growth: float, elapsed_ms: int) -> float | None:
    if growth < 0 or elapsed_ms <= 0:
        return None
    try:
        return math.pow(growth, _YEAR_MS / elapsed_ms) - 1
    except OverflowError:
        return None


def day_ends(at: Times, utc_offset_ms: int) -> tuple[Times, Times]:
    """The days that have a tick, counted from the epoch, and each one's last tick. Midnight ends the day before."""
    if not len(at):
        return at, at
    first, last = (int(moment + utc_offset_ms - 1) // DAY_MS for moment in (at[0], at[-1]))
    days = np.arange(first, last + 1)
    ends = at.searchsorted((days + 1) * DAY_MS - utc_offset_ms, "right")
    has_tick = np.diff(ends, prepend=0) > 0
    return days[has_tick], ends[has_tick] - 1


def daily_returns(curve: Curve, cash: float, market: MarketConfig) -> Floats:
    """A trading day without a tick returned nothing. Counting it keeps weekly bars from being annualised as daily."""
    days, last_ticks = day_ends(curve.at, market.utc_offset_ms)
    if market.calendar != ROUND_THE_CLOCK and len(np.unique(days % 7)) > 5:
        # Sunday evening is part of Monday's session, and not a sixth day in a year of 252.
        counts = np.is_busday(days.astype("datetime64[D]")) | (days == days[-1])
        days, last_ticks = days[counts], last_ticks[counts]
    equity = np.concatenate(([cash], curve.equity[last_ticks]))
    ruined = np.flatnonzero(equity <= 0)
    if len(ruined):
        equity, days = equity[: ruined[0] + 1], days[: ruined[0]]
    bounds = np.concatenate(([(market.start_at + market.utc_offset_ms) // DAY_MS - 1], days)) + 1
    if market.calendar == ROUND_THE_CLOCK:
        idle = np.diff(bounds) - 1
    else:
        dates = bounds.astype("datetime64[D]")
        idle = np.busday_count(dates[:-1], dates[1:]) - 1
        idle = idle[idle > _LONGEST_HOLIDAY] if len(idle) and np.median(idle) >= _LONGEST_HOLIDAY else idle[:0]
    return np.concatenate((equity[1:] / equity[:-1] - 1, np.zeros(int(idle.clip(0).sum()))))


def sharpe(returns: Floats, periods_a_year: int) -> float | None:
    deviation = float(returns.std(ddof=1)) if len(returns) > 1 else 0.0
    return float(returns.mean()) / deviation * math.sqrt(periods_a_year) if deviation > _NOISE else None


def sortino(returns: Floats, periods_a_year: int) -> float | None:
    downside = math.sqrt(np.mean(np.minimum(returns, 0) ** 2)) if len(returns) > 1 else 0.0
    return float(returns.mean()) / downside * math.sqrt(periods_a_year) if downside > _NOISE else None


def longest_drawdown_ms(at: Times, drawdown: Floats, start_at: int) -> int:
    """From a peak to the close that regains it, or to the end."""
    edges = np.flatnonzero(np.diff(drawdown > _NOISE * 100, prepend=False, append=False))
    falls, recoveries = edges[::2], np.minimum(edges[1::2], len(at) - 1)
    return int((at[recoveries] - np.where(falls > 0, at[falls - 1], start_at)).max(initial=0))
