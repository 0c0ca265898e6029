"""`backtape runs` and `backtape status`: what is stored, and how far it has got."""

from typing import Annotated

import typer

from backtape.cli.output import JsonFlag, RunArgument, say, show_json, show_table

_SHOWN = 30


def register(app: typer.Typer) -> None:
    app.command()(runs)
    app.command()(status)


def runs(
    limit: Annotated[
        int | None, typer.Option(min=1, metavar="N", help=f"The newest N. Default: {_SHOWN}, or all with --json.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """List runs, newest first, with their status and progress."""
    from backtape.api.event_loop import in_session
    from backtape.service.store.info import info_of
    from backtape.service.store.registry import list_states

    states = in_session(list_states)
    infos = [info_of(state) for state in states[: limit or (None if as_json else _SHOWN)]]
    if as_json:
        show_json(infos)
    elif not infos:
        say("There are no runs yet. Try `backtape demo`.")
    else:
        rows = [
            (
                run.run_id,
                run.status,
                f"{run.progress:.0%}",
                f"{run.ticks_total:,}",
                run.agent,
                f"{run.created_at[:19]}Z",
            )
            for run in infos
        ]
        show_table(("RUN", "STATUS", "DONE", "TICKS", "AGENT", "CREATED"), rows, right=[2, 3])
        if len(infos) < len(states):
            say(f"These are the newest {len(infos)} of {len(states):,}. Use --limit for more.")


def status(run_id: RunArgument, as_json: JsonFlag = False) -> None:
    """Show a run's status, progress, times and error."""
    from backtape.api.event_loop import in_session
    from backtape.cli.summary import show_status
    from backtape.service.store.reports import read_run_summary

    summary = in_session(lambda session: read_run_summary(session, run_id))
    (show_json if as_json else show_status)(summary)
