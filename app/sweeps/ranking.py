"""Each variant's figures, best first."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from backtape.events.control import RunState, Status
from backtape.events.errors import InputError, did_you_mean
from backtape.pool.backlog import SWEEP_LABEL
from backtape.projections.figures import METRICS, metric_of
from backtape.projections.report import Report, Summary
from backtape.service.session import Session
from backtape.service.store.reports import read_report, read_summary
from backtape.sweeps.records import SweepRecord

TICKS_LABEL = "sweep_ticks"

Measured = tuple[dict[str, Any], str | None]  # the figures of the user's metrics, and why one of them failed
Measure = Callable[[RunState, Report], Measured]


class Ranking(Struct, frozen=True):
    by: str = "sharpe"
    lowest_first: bool = False  # for a metric of the user's own


class Variant(Struct, frozen=True, kw_only=True):
    """Only a complete run has figures, and it has a rank only if it traded and its figure is defined."""

    rank: int | None = None
    number: int
    run_id: str
    settings: dict[str, Any]
    status: Status | Literal["missing", "altered"]
    error: str | None = None
    digest: str | None = None
    metrics: dict[str, Any] | None = None


class Results:
    """A sweep's runs, from states that the caller keeps current. Each summary is read once."""

    def __init__(
        self, session: Session, record: SweepRecord, states: Mapping[str, RunState], measure: Measure | None = None
    ) -> None:
        self.measured: dict[str, Measured] = {}  # by digest
        self._measure = measure
        self.session = session
        self.record = record
        self.states = states
        self._summaries: dict[tuple[str, str | None], Summary] = {}

    async def summary(self, state: RunState) -> Summary:
        if (key := (state.run_id, state.digest)) not in self._summaries:
            self._summaries[key] = await read_summary(self.session, state)
        return self._summaries[key]

    async def variant(self, number: int, window: int | None = None, is_test: bool = False) -> Variant:
        run_id = self.record.run_id(number, window, is_test)
        missing = Variant(number=number, run_id=run_id, settings=self.record.settings(number), status="missing")
        state = self.states.get(run_id)
        if state is None or state.labels.get(SWEEP_LABEL) != self.record.id:
            return missing
        if state.status != "complete":
            return replace(missing, status=state.status, error=state.error)
        if state.stop_requested or str(state.ticks_done) != state.labels.get(TICKS_LABEL):
            error = f"It was stopped or extended, so it does not compare. `backtape rm {run_id}`, and sweep again."
            return replace(missing, status="altered", error=error)
        metrics = (await self.summary(state)).metrics | await self._own_figures(state)
        return replace(missing, status="complete", digest=state.digest, metrics=metrics)

    async def ranking(self, window: int | None = None) -> list[Variant]:
        variants = [await self.variant(number, window) for number in self.record.variants]
        return ranked(variants, Ranking(self.record.rank_by, self.record.lowest_first))

    async def _own_figures(self, state: RunState) -> dict[str, Any]:
        if self._measure and state.digest and state.digest not in self.measured:
            self.measured[state.digest] = self._measure(*await read_report(self.session, state.run_id))
        return self.measured.get(state.digest or "", ({}, None))[0]


def checked_ranking(by: str | None, own: Collection[str] = (), lowest_first: bool = False) -> Ranking:
    """With no metric named, the first of the user's `own` ranks, or else the Sharpe ratio."""
    name = next(iter(own), "sharpe") if by is None else by
    if name not in (known := [*own, *(name for name, metric in METRICS.items() if metric.better)]):
        raise InputError(f"Variants cannot be ranked by {name!r}. {did_you_mean(str(name), known)}")
    if lowest_first and name not in own:
        raise InputError(f"--lowest-first is for a metric of your own, and {name} has its direction. Leave it out.")
    return Ranking(name, lowest_first)


def ranked(variants: Iterable[Variant], ranking: Ranking) -> list[Variant]:
    """Ties keep the grid's order, save that those which never lost go by their return."""
    sign = 1 if ranking.lowest_first or metric_of(ranking.by).better == "lower" else -1

    def standing(variant: Variant) -> tuple[bool, bool, float, float, int]:
        metrics = variant.metrics
        score = None if metrics is None else _score(metrics, ranking.by)
        gain = metrics["total_return_pct"] if metrics and score == math.inf else 0
        return metrics is None, score is None, sign * (score or 0), -gain, variant.number

    return [
        replace(variant, rank=None if standing(variant)[1] else rank)
        for rank, variant in enumerate(sorted(variants, key=standing), 1)
    ]


def has_traded(metrics: Mapping[str, Any]) -> bool:
    return bool(metrics["total_trades"] or metrics["open_trades"])


def _score(metrics: Mapping[str, Any], name: str) -> float | None:
    """Doing nothing has no drawdown and no costs, and is no strategy. A ratio with no loss beneath it beats any."""
    if not has_traded(metrics):
        return None
    if isinstance(value := metrics.get(name), int | float):
        return value
    has_gained = (metrics["total_return_pct"] or 0) > 0
    is_unbounded = {
        "profit_factor": bool(metrics["win_rate"]),
        "avg_loss_usd": bool(metrics["total_trades"]),
        "sortino": has_gained and metrics["sharpe"] is not None,
        "calmar": has_gained,
        "cagr": has_gained,
    }
    return math.inf if is_unbounded.get(name) else None


def pick(ranking: list[Variant]) -> Variant | None:
    """The variant that a training window sends on to its test. None while another might yet beat it."""
    is_decided = all(variant.status in ("complete", "error") for variant in ranking)
    return ranking[0] if is_decided and ranking[0].status == "complete" else None
