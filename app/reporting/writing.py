"""Writing the files that were asked for, all from the same moment of a run."""

from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from backtape.events.control import RunState
from backtape.projections.metrics import Metrics
from backtape.projections.report import Report
from backtape.reporting.csv_report import write_csv_report
from backtape.reporting.files import replacing
from backtape.reporting.html_report import html_report
from backtape.reporting.markdown import markdown_report
from backtape.reporting.run_view import RunView
from backtape.service.session import Session
from backtape.service.store.info import RunSummary
from backtape.service.store.reports import summarised


async def write_reports(
    session: Session,
    run_id: str,
    html: Path | None,
    markdown: Path | None,
    csv: Path | None,
    measure: Callable[[RunState, Report], Metrics] | None = None,
) -> RunSummary:
    """`measure` computes the metrics of the user's own."""
    view = await RunView.read(session, run_id)
    view.own_figures = measure(view.state, view.report) if measure else {}
    if html is not None:
        with replacing(html) as file:
            file.write(await html_report(session, view))
    if markdown is not None:
        with replacing(markdown) as file:
            file.write(markdown_report(view))
    if csv is not None:
        write_csv_report(view, csv)
    summary = view.report.summary
    return summarised(view.state, replace(summary, metrics=summary.metrics | view.own_figures))
