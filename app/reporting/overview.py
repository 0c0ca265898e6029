"""The figures at the top of a run's view."""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from backtape.events.config import RunConfig
from backtape.events.control import SETTLED, RunState
from backtape.projections.curve import Curve
from backtape.projections.figures import Figure, figures_of
from backtape.projections.holdings import SymbolResult
from backtape.projections.metrics import Metrics, curve_metrics
from backtape.projections.report import BenchmarkSummary, Report, Summary
from backtape.reporting.lines import position_strips
from backtape.reporting.period import period_of
from backtape.service.store.info import RunSummary
from backtape.service.store.reports import summarised


class Month(Struct, frozen=True):
    month: str  # 2025-10
    return_pct: float | None  # None once the account is empty
    buy_and_hold_pct: float | None


class Money(Struct, frozen=True, kw_only=True):
    """Changes to equity, so costs are negative. All but `model` add up to `net`: a model is paid from elsewhere."""

    price_moves: float  # realised and not, before slippage
    fees: float
    funding: float
    slippage: float
    dividends: float
    shortfall: float
    net: float
    model: float | None
    interest: float = 0.0


class Overview(Struct, frozen=True, kw_only=True):
    run: RunSummary
    config: RunConfig
    end_at: int  # where the data ends, which an unfinished run has yet to reach
    period: tuple[str, str]
    counts: dict[str, int]  # the rows of each tab
    busiest_symbol: str
    figures: list[Figure]
    buy_and_hold: Metrics
    benchmark: BenchmarkSummary
    benchmark_figures: list[Figure]
    signal_figures: list[Figure]
    months: list[Month]
    by_symbol: list[SymbolResult]
    held: dict[str, str]  # by symbol: see `position_strips`
    money: Money
    sources: tuple[str, ...] = ()


def overview_of(
    state: RunState, report: Report, end_at: int, counts: dict[str, int], busiest_symbol: str, own: Metrics
) -> Overview:
    """`own` has the figures of the user's metrics."""
    summary = replace(report.summary, metrics=report.summary.metrics | own)
    start_at = summary.config.market.start_at
    return Overview(
        run=summarised(_as_far_as_logged(state, report.summary), summary),
        config=summary.config,
        end_at=end_at,
        period=period_of(summary.config.market, end_at),
        counts=counts,
        busiest_symbol=busiest_symbol,
        figures=figures_of(summary.metrics),
        buy_and_hold=buy_and_hold_metrics(report),
        benchmark=summary.benchmark,
        benchmark_figures=figures_of(summary.benchmark.metrics),
        signal_figures=figures_of(summary.signals or {}),
        months=months_of(report.curve, summary.config),
        by_symbol=report.tables.by_symbol,
        held=position_strips(report.tables.positions, start_at, summary.through_at or start_at),
        money=money_of(report.summary.metrics, summary.config.broker.cash),
    )


def _as_far_as_logged(state: RunState, summary: Summary) -> RunState:
    """A running run's state trails its log, and a new fork's says nothing of the history that it shares."""
    ticks = summary.metrics["total_ticks"]
    if (state.status in SETTLED and state.ticks_done) or ticks <= state.ticks_done:
        return state
    return replace(state, ticks_done=ticks, ticks_total=max(ticks, state.ticks_total), through_at=summary.through_at)


def buy_and_hold_metrics(report: Report) -> Metrics:
    config, curve = report.summary.config, report.curve
    metrics = curve_metrics(curve, curve.buy_and_hold, config.broker.cash, config.market)
    return metrics if len(curve.at) else dict.fromkeys(metrics)


def months_of(curve: Curve, config: RunConfig) -> list[Month]:
    """By the market's own days, as the Sharpe ratio is, so they compound to the total return."""
    days, last_ticks = curve.days.date, curve.days.last_tick
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    ends_month = np.diff(months.astype(np.int64), append=np.iinfo(np.int32).max) > 0

    def returns(values: list[float]) -> list[float | None]:
        before = [config.broker.cash, *values]
        return [(end / start - 1) * 100 if start > 0 else None for start, end in zip(before, values, strict=False)]

    equity, held = (returns(column[last_ticks[ends_month]].tolist()) for column in (curve.equity, curve.buy_and_hold))
    return list(map(Month, map(str, months[ends_month]), equity, held))


def money_of(metrics: Metrics, cash: float) -> Money:
    parts = {name: 0.0 - metrics[f"total_{name}_usd"] for name in ("fees", "funding", "interest", "slippage")}
    parts |= {name: metrics[f"total_{name}_usd"] for name in ("dividends", "shortfall")}
    net, model_cost = round(metrics["final_equity_usd"] - cash, 8), metrics["total_ai_cost_usd"]
    model = None if model_cost is None else 0.0 - model_cost
    return Money(price_moves=round(net - sum(parts.values()), 8), net=net, model=model, **parts)
