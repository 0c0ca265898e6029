"""Every projection of one run, from one pass over its log."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from msgspec import Struct

from backtape.events.base import Event
from backtape.events.config import RunConfig
from backtape.events.run import Fill, RunCompleted, RunForked
from backtape.projections.books import Books, Trade
from backtape.projections.caveats import caveats_of
from backtape.projections.curve import Curve, SegmentCloses, curve_of
from backtape.projections.metrics import Metrics, metrics_of
from backtape.projections.signals import SignalFold, SignalRecord, signal_statistics
from backtape.projections.tally import Tally


class Summary(Struct, frozen=True, kw_only=True):
    config: RunConfig  # the latest, in a forked run
    digest: str | None
    events: int
    through_at: int | None
    metrics: Metrics
    signals: dict[str, Any] | None
    warnings: list[str]


class Tables(Struct, frozen=True, kw_only=True):
    trades: list[Trade]
    fills: list[Fill]
    signals: list[SignalRecord]


@dataclass(frozen=True)
class Report:
    summary: Summary
    tables: Tables
    curve: Curve


class Projector:
    """Takes events in order, and the closes of each traded segment in order."""

    def __init__(self, config: RunConfig) -> None:
        self._config = config
        self._books = Books(config)
        self._tally = Tally()
        self._signals = SignalFold()
        self._fills: list[Fill] = []
        self._segments: list[SegmentCloses] = []
        self._last: Event | None = None

    def add(self, events: Sequence[Event]) -> None:
        for fold in (self._books, self._tally, self._signals):
            fold.add(events)
        for event in events:
            if isinstance(event, Fill):
                self._fills.append(event)
            elif isinstance(event, RunForked):
                self._config = event.config
        self._last = events[-1] if events else self._last

    def add_closes(self, closes: SegmentCloses) -> None:
        self._segments.append(closes)

    def report(self, digest: str | None, through_at: int | None, decisions: int, warnings: Sequence[str]) -> Report:
        """Quiet ticks leave no event, so an unfinished run has to be told how far it got and how often it decided."""
        if isinstance(self._last, RunCompleted):
            through_at, decisions = self._last.at, self._last.decisions
        through_at = max(through_at or 0, self._last.at if self._last else 0)
        market = self._config.market
        curve = curve_of(self._books, market.symbols, self._segments, through_at)
        trades = self._books.trades()
        signals = self._signals.records(trades)
        summary = Summary(
            config=self._config,
            digest=digest,
            events=self._last.seq if self._last else 0,
            through_at=int(curve.at[-1]) if len(curve.at) else None,
            metrics=metrics_of(market, self._books.starting_cash, curve, trades, self._tally, decisions),
            signals=signal_statistics(signals) if signals else None,
            warnings=[*caveats_of(self._config, self._tally), *warnings],
        )
        return Report(summary, Tables(trades=trades, fills=self._fills, signals=signals), curve)
