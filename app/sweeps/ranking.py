"""Each variant's figures, best first."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from backtape.events.control import RunState, Status
from backtape.events.errors import InputError, did_you_mean
from backtape.pool.backlog import SWEEP_LABEL
from backtape.projections.report import Summary
from backtape.service.session import Session
from backtape.service.store.reports import read_summary
from backtape.sweeps.records import SweepRecord

TICKS_LABEL = "sweep_ticks"
_HIGHEST_FIRST = ("sharpe", "sortino", "total_return_pct", "final_equity_usd", "cagr", "profit_factor", "win_rate")
_LOWEST_FIRST = ("max_drawdown_pct", "max_drawdown_duration_days")


class Variant(Struct, frozen=True, kw_only=True):
    """Only a complete run has figures, and it has a rank only if the figure that ranks it is defined."""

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

    def __init__(self, session: Session, record: SweepRecord, states: Mapping[str, RunState]) -> None:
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
        return replace(missing, status="complete", digest=state.digest, metrics=(await self.summary(state)).metrics)

    async def ranking(self, window: int | None = None) -> list[Variant]:
        return ranked([await self.variant(number, window) for number in self.record.variants], self.record.rank_by)


def checked_metric(name: str) -> str:
    if name not in (known := (*_HIGHEST_FIRST, *_LOWEST_FIRST)):
        raise InputError(f"Variants cannot be ranked by {name!r}. {did_you_mean(str(name), known)}")
    return name


def ranked(variants: Iterable[Variant], metric: str) -> list[Variant]:
    """Ties keep the grid's order."""
    sign = 1 if metric in _LOWEST_FIRST else -1

    def standing(variant: Variant) -> tuple[bool, bool, float, int]:
        value = (variant.metrics or {}).get(metric)
        return variant.metrics is None, value is None, sign * (value or 0), variant.number

    return [
        replace(variant, rank=None if standing(variant)[1] else rank)
        for rank, variant in enumerate(sorted(variants, key=standing), 1)
    ]


def pick(ranking: list[Variant]) -> Variant | None:
    """The variant that a training window sends on to its test. None while another might yet beat it."""
    is_decided = all(variant.status in ("complete", "error") for variant in ranking)
    return ranking[0] if is_decided and ranking[0].status == "complete" else None
