"""`backtape verify`, `replay` and `rebuild`: deriving a run again from its log."""

import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated

import typer

from backtape.cli.output import BAD_VERDICT, JsonFlag, RunArgument, consent, say, show, show_json, show_table

if TYPE_CHECKING:
    from backtape.service.lifecycle.replay import Check


def register(app: typer.Typer) -> None:
    for command in (verify, replay, rebuild):
        app.command()(command)


def verify(
    run_id: Annotated[
        str | None, typer.Argument(metavar="[RUN]", help="A run id, as `backtape runs` lists them.")
    ] = None,
    every: Annotated[bool, typer.Option("--all", help="Check every run, and the records of sweeps and jobs.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Check that no byte of a run was changed, lost or reordered."""
    from backtape.api import runs
    from backtape.events.errors import InputError

    if every == (run_id is not None):
        raise InputError("Name one run to verify, or give --all.")
    if run_id is not None:
        return _conclude(runs.verify(run_id), "is intact", as_json)
    checks = runs.verify(all=True)
    if as_json:
        show_json(checks)
    else:
        for error in [*(f"{check.run_id}: {check.error}" for check in checks.runs if not check), *checks.errors]:
            show(error)
        show(f"Runs that are intact: {sum(map(bool, checks.runs)):,} of {len(checks.runs):,}.")
    if not checks:
        raise typer.Exit(BAD_VERDICT)
    return None


def replay(
    run_id: RunArgument,
    agent: Annotated[bool, typer.Option("--agent", help="Run the stored agent too. Never calls a model.")] = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="As --agent, and prove that no decision that acted rests on later bars.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Run an imported run's code without asking.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Derive a run's events again and compare every byte. Needs none of its files."""
    from backtape.api import runs

    with redirect_stdout(sys.stderr):
        check = runs.replay(run_id, agent=agent, strict=strict, yes=consent(yes))
    _conclude(check, "replays bit for bit", as_json)
    if check.proved and not as_json:
        show(f"Decisions that acted, and whose features follow from the past alone: {check.proved:,}.")


def rebuild(
    run_id: Annotated[str | None, typer.Argument(metavar="[RUN]", help="Every run if absent.")] = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE.py:NAME", help="Also compute a function of your own from each result. Repeatable."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Compute metrics, equity and trades afresh from the log. No agent runs."""
    from pathlib import Path

    import msgspec

    from backtape.adapters.functions import load_function
    from backtape.api import rebuild as rebuild_api
    from backtape.cli.summary import figure

    with redirect_stdout(sys.stderr):
        own = {reference.rpartition(":")[2]: load_function(reference, Path.cwd()) for reference in metric or ()}
        rebuilt = rebuild_api.rebuild(run_id, metrics=own)
    if as_json:
        only = msgspec.structs.asdict(rebuilt.runs[0]) if run_id and rebuilt.runs else {}
        show_json(only | msgspec.structs.asdict(rebuilt))
    else:
        names = list(dict.fromkeys(["total_return_pct", "sharpe", "max_drawdown_pct", *own]))
        rows = [
            (run.run_id, run.status, *(figure((run.metrics or {}).get(name), name) for name in names))
            for run in rebuilt.runs
        ]
        show_table(("run", "status", *names), rows, right=range(2, 2 + len(names)))
    for run in rebuilt.runs:
        if run.error:
            say(f"error: {run.error}")
    if not rebuilt:
        raise typer.Exit(BAD_VERDICT)


def _conclude(check: "Check", verdict: str, as_json: bool) -> None:
    if as_json:
        show_json(check)
    elif check:
        show(f"Run {check.run_id} {verdict}: {check.events:,} events, {check.ticks:,} ticks.\ndigest {check.digest}")
    else:
        show(str(check.error))
    if not check:
        raise typer.Exit(BAD_VERDICT)
