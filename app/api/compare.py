"""Judging stored runs: against each other, and against chance."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from backtape.api.event_loop import in_session
from backtape.api.result import Result
from backtape.projections.luck import Luck
from backtape.service.compare import compare_runs
from backtape.service.luck import luck_of_run

if TYPE_CHECKING:
    import pandas as pd

RunRef = str | Result


def luck(run_id: RunRef) -> Luck:
    """Shifts a run's exposure in time against the same prices. `p_value` is the share of shifts that do as well."""
    return in_session(lambda session: luck_of_run(session, _id_of(run_id)))


def compare(*runs: RunRef | Iterable[RunRef]) -> "pd.DataFrame":
    """A DataFrame with a row for each metric and a column for each run. Its `plot()` overlays the runs' returns."""
    from backtape.api.comparison_frame import ComparisonFrame

    listed = [each for run in runs for each in ([run] if isinstance(run, str | Result) else run)]
    return ComparisonFrame.of(in_session(lambda session: compare_runs(session, [_id_of(run) for run in listed])))


def _id_of(run: RunRef) -> str:
    return run.run_id if isinstance(run, Result) else run
