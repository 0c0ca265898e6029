"""The test windows of a walk forward, joined into one record."""

from collections.abc import Sequence
from contextlib import aclosing
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from typing import Any

import numpy as np
from msgspec.structs import replace

from backtape.engine.market.columns import Floats
from backtape.events.benchmark import Benchmark
from backtape.projections.books import Books
from backtape.projections.curve import Curve, curve_of
from backtape.projections.days import joined_days
from backtape.projections.metrics import benchmark_metrics, curve_metrics, in_order
from backtape.projections.prices import SegmentCloses, closes_of
from backtape.projections.report import Report
from backtape.service.lifecycle.benchmark import joined_benchmark
from backtape.service.session import Session
from backtape.service.store.reports import read_report
from backtape.service.store.segments import load_segments
from backtape.service.store.stored_run import read_plan
from backtape.sweeps.ranking import Variant

_NO_BEARING_ON_PRICES = ("market.warmup", "market.news", "market.funding")


@dataclass(frozen=True)
class Joined:
    tests: Sequence[Report]
    curve: Curve
    cash: float

    def metrics(self) -> dict[str, Any]:
        tests, curve, cash = self.tests, self.curve, self.cash
        market = tests[0].summary.config.market
        metrics = curve_metrics(curve, curve.equity, cash, market) | benchmark_metrics(curve, cash, market)
        trades = sum(test.summary.metrics["total_trades"] for test in tests)
        dropped = sum(test.summary.metrics["open_trades"] for test in tests[:-1])
        return in_order(metrics) | {
            "total_trades": trades,
            "open_trades_dropped": dropped,
            "total_ticks": len(curve.at),
        }


async def join_tests(session: Session, tests: Sequence[Variant]) -> Joined:
    """Each test began flat, with its spec's cash, so its returns are compounded onto what those before it left.

    Buy-and-hold is held across the windows' edges, or it would miss the first bar of each.
    """
    reports: list[Report] = []
    holding: list[Curve] = []
    for _, on_same_prices in groupby(tests, _price_settings):
        runs = [await read_report(session, test.run_id) for test in on_same_prices]
        plans = [await read_plan(session.bus, state) for state, _ in runs]
        traded = [ref for plan in plans for ref in plan.segments if not ref.warmup]
        async with aclosing(load_segments(session.bus, traded)) as segments:
            closes = [closes_of(segment).alone() async for _, segment in segments]
        benchmark = reduce(joined_benchmark, (plan.benchmark for plan in plans))
        holding.append(_holding([report for _, report in runs], closes, benchmark))
        reports += [report for _, report in runs]
    cash = reports[0].summary.config.broker.cash
    equity = [report.curve.equity / report.summary.config.broker.cash for report in reports]
    at = np.concatenate([report.curve.at for report in reports])
    held = _compounded(cash, [each.buy_and_hold / each.equity[0] for each in holding])
    has_benchmark = any(each.chosen_benchmark is not None for each in holding)
    chosen = _compounded(cash, [each.benchmark / each.equity[0] for each in holding]) if has_benchmark else None
    days = joined_days([(each.days, len(each.at)) for each in holding])
    return Joined(reports, Curve(at, _compounded(cash, equity), held, days, chosen), cash)


def _price_settings(test: Variant) -> dict[str, Any]:
    """A grid may choose among markets, and then a holding cannot outlast the choice."""
    return {
        key: value
        for key, value in test.settings.items()
        if key.startswith("market.") and not key.startswith(_NO_BEARING_ON_PRICES)
    }


def _holding(reports: Sequence[Report], closes: Sequence[SegmentCloses], benchmark: Benchmark | None) -> Curve:
    """That of an account which never trades, so its equity is its starting cash."""
    config = reports[0].summary.config
    symbols = tuple(sorted({symbol for report in reports for symbol in report.summary.config.market.symbols}))
    market = replace(config.market, symbols=symbols)
    return curve_of(Books(config), market, closes, int(reports[-1].curve.at[-1]), benchmark)[0]


def _compounded(cash: float, growths: Sequence[Floats]) -> Floats:
    parts = []
    for growth in growths:
        parts.append(growth * cash)
        cash = max(float(parts[-1][-1]), 0.0)
    return np.concatenate(parts)
