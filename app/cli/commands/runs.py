"""`backtape runs` and `backtape status`: what is stored, and how far it has got."""

from typing import Annotated

import typer

from backtape.cli.output import JsonFlag, RunArgument, say, show_json

_SHOWN = 30


def register(app: typer.Typer) -> None:
    app.command()(runs)
    app.command()(status)


def runs(
    limit: Annotated[
        int | None, typer.Option(min=1, metavar="N", help=f"The newest N. Default: {_SHOWN}, or all with --json.")
    ] = None,
    status: Annotated[str | None, typer.Option(metavar="NAME", help="Only runs with this status.")] = None,
    agent: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Only agents or models with this in the name.")
    ] = None,
    symbol: Annotated[str | None, typer.Option(metavar="NAME", help="Only runs with this symbol.")] = None,
    sweep: Annotated[str | None, typer.Option(metavar="NAME", help="Only this sweep's runs, a row for each.")] = None,
    since: Annotated[str | None, typer.Option(metavar="TIME", help="Only runs created since then.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """List runs, newest first, with their return, symbols and period. A sweep is one row."""
    from backtape.api.runs import runs as list_runs
    from backtape.cli.runs_text import show_runs

    found = list_runs(status=status, agent=agent, symbol=symbol, sweep=sweep, since=since)
    if as_json:
        show_json(found[:limit])
    elif found:
        show_runs(found, limit or _SHOWN, folds_sweeps=sweep is None)
    else:
        say(
            "No run matches."
            if any((status, agent, symbol, sweep, since))
            else "There are no runs yet. Try `backtape demo`."
        )


def status(run_id: RunArgument, as_json: JsonFlag = False) -> None:
    """Show a run's status, progress, times and error."""
    from backtape.api.event_loop import in_session
    from backtape.cli.summary import show_status
    from backtape.service.store.reports import read_run_summary

    summary = in_session(lambda session: read_run_summary(session, run_id))
    (show_json if as_json else show_status)(summary)
