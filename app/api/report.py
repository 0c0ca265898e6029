"""A stored run as files for people to read."""

import os
from pathlib import Path
from typing import Any

from backtape.api.event_loop import in_session
from backtape.api.own_metrics import OwnMetrics, measure, named_metrics
from backtape.api.result import Result
from backtape.api.runs import status
from backtape.events.control import RunState
from backtape.events.errors import DamageError, InputError
from backtape.projections.report import Report
from backtape.service.store.info import RunSummary

Place = str | os.PathLike[str] | None


def report(
    run_id: str, *, html: Place = None, markdown: Place = None, csv: Place = None, metrics: OwnMetrics | None = None
) -> RunSummary:
    """Writes a self-contained HTML file, a Markdown file or a folder of CSV files, and returns the run's summary.

    Each of `metrics` is called with the run's `Result`. What it returns joins the figures, or replaces one of its name.
    """
    paths = [None if place is None else Path(place).expanduser() for place in (html, markdown, csv)]
    given = [os.path.realpath(path) for path in paths if path is not None]
    if not given and not metrics:
        if (summary := status(run_id)).status == "damaged":
            raise DamageError(str(summary.error))
        return summary
    if len(set(given)) < len(given):
        raise InputError("Two of the reports have the same path. Give each its own.")
    from backtape.reporting.writing import write_reports

    named = named_metrics(metrics)

    def own_figures(state: RunState, projected: Report) -> dict[str, Any]:
        figures, failure = measure(Result(state, projected), named)
        if failure:
            raise InputError(f"{failure.rstrip('.')}. Fix it, or have it return None where it is undefined.")
        return figures

    return in_session(lambda session: write_reports(session, run_id, paths[0], paths[1], paths[2], own_figures))
