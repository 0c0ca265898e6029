"""`backtape report`: a stored run's figures, on the terminal or as files."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from backtape.cli.output import JsonFlag, MetricOption, RunArgument, say, show_json


def register(app: typer.Typer) -> None:
    app.command()(report)


def report(
    run_id: RunArgument,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write one page with the charts, trades and decisions.")
    ] = None,
    markdown: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the metrics, signals and trades as Markdown.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the tables as CSV files in a folder.")] = None,
    metrics: MetricOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Print a run's metrics, or write its report as HTML, Markdown or CSV."""
    from backtape.api import report as report_api
    from backtape.cli.summary import show_summary

    with redirect_stdout(sys.stderr if metrics else sys.stdout):
        summary = report_api.report(run_id, html=html, markdown=markdown, csv=csv, metrics=metrics)
    written = [path for path in (html, markdown, csv) if path is not None]
    if as_json:
        show_json(summary)
    elif not written:
        show_summary(summary)
    for path in written:
        say(f"Wrote {path}")
    if written and summary.status != "complete":
        say(
            f"warning: Run {run_id} is unfinished: this covers {summary.ticks_done:,} of {summary.ticks_total:,} ticks."
        )
