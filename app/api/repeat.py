"""One spec, run several times."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from msgspec.structs import asdict, replace

from backtape.adapters.specs import load_spec
from backtape.api.foreground import OnProgress
from backtape.api.own_metrics import OwnMetrics
from backtape.api.result import warning_lines
from backtape.api.run import SpecSource
from backtape.api.sweep import SweepResult, ranking_with, run_sweep
from backtape.events.model import without_reuse
from backtape.service.lifecycle.consent import Consent
from backtape.sweeps.driver import SweepOptions
from backtape.sweeps.grid import build_grid
from backtape.sweeps.repeat import repeat_report, repeated_grid

if TYPE_CHECKING:
    import pandas as pd


class RepeatResult:
    """Each metric's `median`, `low` and `high`. With a grid, `variants` has them for each, and `contrasts` compares."""

    def __init__(self, sweep: SweepResult) -> None:
        self.sweep = sweep
        self.info = info = repeat_report(sweep.info)
        self.status = info.status
        self.runs = info.runs
        self.metrics = {name: asdict(spread) for name, spread in info.metrics.items()}
        self.variants = info.variants
        self.contrasts = info.contrasts
        self.warnings = info.warnings

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each run, with its settings and metrics."""
        return self.sweep.table.drop(columns=["rank", "deflated_sharpe"]).set_index("run_id").loc[self.runs]

    def __repr__(self) -> str:
        verdicts = "".join(f"\n{contrast.verdict}" for contrast in self.contrasts)
        about = f"{self.info.sweep_id}: {self.status}, {len(self.runs)} runs"
        return f"<RepeatResult {about}>{verdicts}{warning_lines(self.warnings)}"


def repeat(
    spec: SpecSource,
    times: int = 5,
    *,
    grid: Mapping[str, Iterable[Any]] | None = None,
    by: str | None = None,
    metrics: OwnMetrics | None = None,
    sweep_id: str | None = None,
    yes: Consent = False,
    on_progress: OnProgress | None = None,
) -> RepeatResult:
    """Runs a spec `times` times on the worker pool, each with the next seed and with fresh model calls.

    With a `grid` it does so for each variant, and says whether they differ, in the metric `by`, beyond their spread.
    The same call again does only what is left; another `sweep_id` draws a new set of runs.
    """
    return run_repeat(spec, times, grid, by, metrics, SweepOptions(sweep_id, consent=yes, on_progress=on_progress))


def run_repeat(
    spec: SpecSource,
    times: int,
    axes: Mapping[str, Iterable[Any]] | None,
    by: str | None,
    metrics: OwnMetrics | None,
    options: SweepOptions,
) -> RepeatResult:
    loaded = load_spec(spec)
    loaded = replace(loaded, model=loaded.model and without_reuse(loaded.model))
    grid, options.times = repeated_grid(loaded, build_grid(axes) if axes else None, times), times
    ranking = ranking_with(metrics, by or (None if metrics else "total_return_pct"), False, options)
    return RepeatResult(run_sweep(loaded, grid, ranking, None, options))
