"""`backtape report`: a stored run's figures."""

import typer

from backtape.cli.output import JsonFlag, RunArgument, show_json


def register(app: typer.Typer) -> None:
    app.command()(report)


def report(run_id: RunArgument, as_json: JsonFlag = False) -> None:
    """Print a run's metrics."""
    from backtape.api.reading import status
    from backtape.cli.summary import show_summary

    (show_json if as_json else show_summary)(status(run_id))
