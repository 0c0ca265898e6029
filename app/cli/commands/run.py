"""`backtape run`: a backtest in the foreground."""

from typing import Annotated

import typer

from backtape.cli.output import IdOption, JsonFlag, SpecArgument, consent


def register(app: typer.Typer) -> None:
    app.command()(run)


def run(
    spec: SpecArgument,
    run_id: IdOption = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Accept a model's estimated cost without asking.")] = False,
    profile: Annotated[bool, typer.Option("--profile", help="Show where the time went.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Backtest a spec and print its metrics. Ctrl-C cancels the run, and `resume` continues it."""
    from backtape.api.run import new_run
    from backtape.cli.foreground import conclude, watch

    conclude(watch(lambda: new_run(spec, run_id, consent(yes)), profile), as_json)
