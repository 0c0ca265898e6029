"""The test windows of a walk forward, joined into one record."""

from collections.abc import Sequence
from contextlib import aclosing
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from backtape.engine.market.columns import Floats
from backtape.projections.books import Books
from backtape.projections.curve import Curve, SegmentCloses, closes_of, curve_of, drawdown_pct
from backtape.projections.metrics import cagr, daily_returns, sharpe, sortino
from backtape.projections.report import Report
from backtape.service.session import Session
from backtape.service.store.reports import read_report
from backtape.service.store.segments import load_segments
from backtape.service.store.stored_run import read_plan
from backtape.sweeps.ranking import Variant
from backtape.sweeps.trials import days_a_year

_NO_BEARING_ON_PRICES = ("market.warmup", "market.news", "market.funding")


@dataclass(frozen=True)
class Joined:
    tests: Sequence[Report]
    curve: Curve
    cash: float

    def metrics(self) -> dict[str, Any]:
        tests, curve, cash = self.tests, self.curve, self.cash
        market, final = tests[0].summary.config.market, float(curve.equity[-1])
        returns = daily_returns(curve, cash, market)
        return {
            "final_equity_usd": round(final, 8),
            "total_return_pct": (final - cash) * 100 / cash,
            "cagr": cagr(final / cash, int(curve.at[-1]) - market.start_at),
            "sharpe": sharpe(returns, days_a_year(market)),
            "sortino": sortino(returns, days_a_year(market)),
            "max_drawdown_pct": float(drawdown_pct(curve.equity, cash).max()),
            "total_trades": sum(test.summary.metrics["total_trades"] for test in tests),
            "open_trades_dropped": sum(trade.closed_at is None for test in tests[:-1] for trade in test.tables.trades),
            "total_ticks": len(curve.at),
            "buy_and_hold_return_pct": (float(curve.buy_and_hold[-1]) - cash) * 100 / cash,
        }


async def join_tests(session: Session, tests: Sequence[Variant]) -> Joined:
    """Each test began flat, with its spec's cash, so its returns are compounded onto what those before it left.

    Buy-and-hold is held across the windows' edges, or it would miss the first bar of each.
    """
    reports: list[Report] = []
    holding = []
    for _, on_same_prices in groupby(tests, _price_settings):
        runs = [await read_report(session, test.run_id) for test in on_same_prices]
        plans = [await read_plan(session.bus, state) for state, _ in runs]
        traded = [ref for plan in plans for ref in plan.segments if not ref.warmup]
        async with aclosing(load_segments(session.bus, traded)) as segments:
            closes = [closes_of(segment) async for _, segment in segments]
        holding.append(_growth_from_holding([report for _, report in runs], closes))
        reports += [report for _, report in runs]
    cash = reports[0].summary.config.broker.cash
    equity = [report.curve.equity / report.summary.config.broker.cash for report in reports]
    at = np.concatenate([report.curve.at for report in reports])
    return Joined(reports, Curve(at, _compounded(cash, equity), _compounded(cash, holding)), cash)


def _price_settings(test: Variant) -> dict[str, Any]:
    """A grid may choose among markets, and then a holding cannot outlast the choice."""
    return {
        key: value
        for key, value in test.settings.items()
        if key.startswith("market.") and not key.startswith(_NO_BEARING_ON_PRICES)
    }


def _growth_from_holding(reports: Sequence[Report], closes: Sequence[SegmentCloses]) -> Floats:
    books = Books(reports[0].summary.config)
    symbols = sorted({symbol for report in reports for symbol in report.summary.config.market.symbols})
    return curve_of(books, symbols, closes, int(reports[-1].curve.at[-1])).buy_and_hold / books.starting_cash


def _compounded(cash: float, growths: Sequence[Floats]) -> Floats:
    parts = []
    for growth in growths:
        parts.append(growth * cash)
        cash = max(float(parts[-1][-1]), 0.0)
    return np.concatenate(parts)
