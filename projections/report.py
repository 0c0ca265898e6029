"""Every projection of one run, from one pass over its log."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from msgspec import Struct

from backtape.events.base import Event
from backtape.events.benchmark import Benchmark
from backtape.events.config import RunConfig
from backtape.events.run import Fill, Funding, RunCompleted, RunForked
from backtape.projections.books import Books, Trade
from backtape.projections.caveats.calls import CallWatch
from backtape.projections.caveats.currencies import currency_caveats
from backtape.projections.caveats.ending import (
    benchmark_caveats,
    dead_price_caveats,
    open_loss_caveats,
    unasked_caveats,
)
from backtape.projections.caveats.events import event_caveats, funding_caveats
from backtape.projections.caveats.fills import FillWatch
from backtape.projections.caveats.models import model_caveats
from backtape.projections.caveats.old_rules import OldRules
from backtape.projections.caveats.orders import OrderWatch
from backtape.projections.curve import Curve, LastPrice, curve_of
from backtape.projections.holdings import SymbolResult, results_by_symbol, ticks_in_market
from backtape.projections.metrics import (
    Metrics,
    activity_metrics,
    benchmark_metrics,
    curve_metrics,
    in_order,
    tally_metrics,
    trade_metrics,
)
from backtape.projections.prices import SegmentCloses
from backtape.projections.signals import SignalFold, SignalRecord, signal_statistics
from backtape.projections.tally import Tally

BUY_AND_HOLD = "Buy and hold"


class BenchmarkSummary(Struct, frozen=True):
    name: str
    metrics: Metrics  # those that follow from equity alone


class Summary(Struct, frozen=True, kw_only=True):
    config: RunConfig  # the latest, in a forked run
    digest: str | None
    events: int
    through_at: int | None
    metrics: Metrics
    benchmark: BenchmarkSummary
    signals: dict[str, Any] | None
    warnings: list[str]


class Tables(Struct, frozen=True, kw_only=True):
    trades: list[Trade]
    fills: list[Fill]
    signals: list[SignalRecord]
    by_symbol: list[SymbolResult]
    positions: dict[str, list[tuple[int, float]]]  # by symbol: from this tick on, this quantity


@dataclass(frozen=True)
class Report:
    summary: Summary
    tables: Tables
    curve: Curve


class Projector:
    """Takes events in order, and the closes of each traded segment in order."""

    def __init__(self, config: RunConfig, benchmark: Benchmark | None = None) -> None:
        self._config = config
        self._benchmark = benchmark
        self._books = Books(config)
        self._tally = Tally()
        self._call_watch = CallWatch()
        self._signals = SignalFold()
        self._fills: list[Fill] = []
        self._earlier_funding: list[Funding] = []  # settled before the tick that logs it
        self._order_watch = OrderWatch()
        self._old_rules = OldRules(config)
        self._fill_watch = FillWatch(self._fills, self._old_rules)
        self._segments: list[SegmentCloses] = []
        self._last: Event | None = None

    def add(self, events: Sequence[Event]) -> None:
        for fold in (self._books, self._tally, self._signals, self._order_watch, self._old_rules, self._call_watch):
            fold.add(events)
        for event in events:
            if isinstance(event, Fill):
                self._fills.append(event)
            elif isinstance(event, Funding) and event.settled_at < event.at:
                self._earlier_funding.append(event)
            elif isinstance(event, RunForked):
                self._config = event.config
        self._last = events[-1] if events else self._last

    def add_closes(self, closes: SegmentCloses) -> None:
        self._segments.append(closes.alone())
        self._fill_watch.add_closes(closes)
        self._fill_watch.catch_up(self._tally.last_at)

    def report(self, digest: str | None, through_at: int | None, decisions: int, warnings: Sequence[str]) -> Report:
        """Quiet ticks leave no event, so an unfinished run has to be told how far it got and how often it decided."""
        if isinstance(self._last, RunCompleted):
            through_at, decisions = self._last.at, self._last.decisions
        through_at = max(through_at or 0, self._tally.last_at)
        books, market = self._books, self._config.market
        curve, prices = curve_of(books, market, self._segments, through_at, self._benchmark, self._earlier_funding)
        trades = books.trades()
        tables = Tables(
            trades=trades,
            fills=self._fills,
            signals=self._signals.records(trades),
            by_symbol=results_by_symbol(books, trades, self._fills, prices),
            positions={symbol: [step[:2] for step in steps] for symbol, steps in books.position_steps.items()},
        )
        summary = Summary(
            config=self._config,
            digest=digest,
            events=self._last.seq if self._last else 0,
            through_at=int(curve.at[-1]) if len(curve.at) else None,
            metrics=self._metrics(curve, tables, decisions),
            benchmark=BenchmarkSummary(
                self._benchmark.name if self._benchmark else BUY_AND_HOLD,
                curve_metrics(curve, curve.benchmark, books.starting_cash, market) if len(curve.at) else {},
            ),
            signals=signal_statistics(tables.signals) if tables.signals else None,
            warnings=[*self._caveats(curve, tables, prices), *warnings],
        )
        return Report(summary, tables, curve)

    def _metrics(self, curve: Curve, tables: Tables, decisions: int) -> Metrics:
        cash, market = self._books.starting_cash, self._config.market
        ticks_held = ticks_in_market(curve.at, self._books, self._fills)
        return in_order(
            curve_metrics(curve, curve.equity, cash, market)
            | benchmark_metrics(curve, cash, market)
            | trade_metrics(tables.trades, tables.by_symbol)
            | activity_metrics(curve, market.start_at, ticks_held, tables.by_symbol)
            | tally_metrics(self._tally, decisions)
        )

    def _caveats(self, curve: Curve, tables: Tables, prices: Mapping[str, LastPrice]) -> Iterator[str]:
        self._fill_watch.catch_up(None)
        yield from funding_caveats(self._config.market)
        yield from event_caveats(self._tally, self._config.broker.margin == "isolated")
        yield from self._order_watch.caveats()
        yield from self._fill_watch.caveats()
        if self._config.broker.max_volume_pct is not None:
            yield from self._fill_watch.volume_cap_caveats(self._order_watch.first_orders.values())
        yield from self._old_rules.caveats(tables.positions)
        if len(curve.at):
            equity, waiting = float(curve.equity[-1]), self._order_watch.waiting.values()
            yield from dead_price_caveats(tables.by_symbol, prices, waiting, equity, int(curve.at[-1]))
            yield from open_loss_caveats(tables.trades, tables.by_symbol, equity)
        if isinstance(self._last, RunCompleted):
            yield from unasked_caveats(self._last.decisions, curve.at)
        yield from currency_caveats(list(tables.positions))
        yield from benchmark_caveats(self._benchmark, prices, curve.at)
        yield from self._call_watch.caveats(self._config)
        yield from model_caveats(self._tally)
