"""Sweeps: many variants of one spec, on the worker pool."""

import os
import signal
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from backtape.adapters.specs import load_spec
from backtape.api.event_loop import in_session
from backtape.api.foreground import OnProgress
from backtape.api.own_metrics import OwnMetrics, measure, named_metrics
from backtape.api.result import Result, warning_lines
from backtape.api.run import SpecSource
from backtape.events.errors import ConflictError, InputError
from backtape.pool.early_launch import head_start
from backtape.reporting.spreadsheet import write_csv
from backtape.service.lifecycle.consent import Consent
from backtape.service.runner.halt import Halt, halting_on
from backtape.sweeps import info as sweeps_info
from backtape.sweeps import remove
from backtape.sweeps.driver import SweepOptions, drive_sweep
from backtape.sweeps.grid import Grid, build_grid, crossed, listed_grid
from backtape.sweeps.info import SweepInfo, SweepReport
from backtape.sweeps.plan import plan_sweep
from backtape.sweeps.points import read_points
from backtape.sweeps.ranking import Ranking, Variant, checked_ranking
from backtape.sweeps.records import checked_sweep_id
from backtape.sweeps.tables import table_of
from backtape.sweeps.walk_forward import join_tests
from backtape.sweeps.windows import WalkForward, walk_forward

if TYPE_CHECKING:
    import pandas as pd

Points = Iterable[Mapping[str, Any]] | str | os.PathLike[str]


class SweepResult:
    """A sweep's runs, ranked. Look at `status`: a variant that did not complete has no figures and no rank."""

    def __init__(self, report: SweepReport) -> None:
        self.info = report
        self.sweep_id = report.sweep_id
        self.status = report.status
        self.variants = report.variants
        self.deflation = report.deflation
        self.windows = report.windows
        self.out_of_sample = report.out_of_sample
        self.warnings = report.warnings

    @property
    def best(self) -> Variant | None:
        """None if no variant has a rank, and in a walk forward, where each window has its own."""
        return self.variants[0] if self.variants and self.variants[0].rank else None

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each run, best first, with its settings and metrics."""
        import pandas as pd

        header, rows = table_of(self.info)
        return pd.DataFrame(rows, columns=header).astype({"rank": "Int64"})

    @cached_property
    def equity(self) -> "pd.DataFrame":
        """A walk forward's test windows, joined: `equity`, `drawdown_pct` and `buy_and_hold` at each tick."""
        from backtape.projections.frames import equity_frame

        if self.out_of_sample is None:
            raise ConflictError(
                f"Sweep {self.sweep_id} is not a finished walk forward, so it has no joined equity. "
                "For one variant's, use backtape.load(run_id).equity."
            )

        joined = in_session(lambda session: join_tests(session, [each.test for each in self.windows if each.test]))
        return equity_frame(joined.curve, joined.cash)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """`table` for a spreadsheet, with text kept from being read as a formula."""
        write_csv(Path(path).expanduser(), *table_of(self.info))

    def __repr__(self) -> str:
        runs = f"{self.info.runs_complete} of {self.info.runs_total} runs"
        return f"<SweepResult {self.sweep_id}: {self.status}, {runs}>{warning_lines(self.warnings)}"


def sweep(
    spec: SpecSource,
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    points: Points | None = None,
    sample: int | None = None,
    seed: int = 0,
    rank_by: str | None = None,
    metrics: OwnMetrics | None = None,
    lowest_first: bool = False,
    train: str | None = None,
    test: str | None = None,
    anchored: bool = False,
    sweep_id: str | None = None,
    yes: Consent = False,
    on_progress: OnProgress | None = None,
) -> SweepResult:
    """Runs every combination of `grid`, like {"agent.params.fast": [10, 20]}, a random `sample` of them, or `points`.

    It ranks by the Sharpe ratio, or by the first of your own `metrics`, unless `rank_by` names another.
    With `train` and `test`, like "60d" and "20d", it walks forward. The same call again does only what is left.
    `yes` accepts the estimated model cost. `on_progress` gets the runs ended and in all.
    """
    options = SweepOptions(sweep_id, consent=yes, on_progress=on_progress)
    ranking = ranking_with(metrics, rank_by, lowest_first, options)
    return run_sweep(spec, grid_of(grid, points, sample, seed), ranking, walk_forward(train, test, anchored), options)


def grid_of(axes: Mapping[str, Iterable[Any]] | None, points: Points | None, sample: int | None, seed: int) -> Grid:
    if points is None:
        return build_grid({} if axes is None else axes, sample, seed)
    if sample is not None and not axes:
        raise InputError("A sample is drawn from a grid, and listed points are all run. Leave out --sample.")
    listed = listed_grid(read_points(Path(points).expanduser()) if isinstance(points, str | os.PathLike) else points)
    return crossed(listed, build_grid(axes, sample, seed)) if axes else listed


def ranking_with(metrics: OwnMetrics | None, by: str | None, lowest_first: bool, options: SweepOptions) -> Ranking:
    """Also tells `options` how to compute the user's metrics."""
    if named := named_metrics(metrics):
        options.measure = lambda state, report: measure(Result(state, report), named)
    return checked_ranking(by, named, lowest_first)


def run_sweep(
    spec: SpecSource, grid: Grid, ranking: Ranking, walk: WalkForward | None, options: SweepOptions
) -> SweepResult:
    """Ctrl-C cancels the runs that are left."""
    if options.sweep_id is not None:
        checked_sweep_id(options.sweep_id)
    loaded = load_spec(spec)
    with head_start(runs=len(grid.points)):
        plan = plan_sweep(loaded, grid, ranking, walk)
        with halting_on(signal.SIGINT, options.halt, "cancelled"):
            options.consent = _interruptible(options.consent)
            return SweepResult(in_session(lambda session: drive_sweep(session, plan, options)))


def _interruptible(consent: Consent) -> Consent:
    """At the question there is nothing to cancel yet, so Ctrl-C ends it at once."""
    if not callable(consent):
        return consent

    def ask(question: str) -> bool:
        halted = Halt()
        halted.request("cancelled")
        with halting_on(signal.SIGINT, halted, "cancelled"):
            return consent(question)

    return ask


def list_sweeps() -> list[SweepInfo]:
    """Every sweep, newest first."""
    return in_session(sweeps_info.list_sweeps)


def load_sweep(sweep_id: str) -> SweepResult:
    """A stored sweep, as far as it has got. Trials made since then count against its best Sharpe ratio."""
    return SweepResult(in_session(lambda session: sweeps_info.read_sweep(session, sweep_id)))


def remove_sweep(sweep_id: str) -> int:
    """Cancels and removes a sweep's runs for good, and returns how many there were."""
    return in_session(lambda session: remove.remove_sweep(session, sweep_id))
