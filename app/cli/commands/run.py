"""`backtape run`: a backtest in the foreground."""

from typing import Annotated

import typer

from backtape.cli.output import IdOption, JsonFlag, SetOption, SpecArgument, consent, say


def register(app: typer.Typer) -> None:
    app.command()(run)


def run(
    spec: SpecArgument,
    run_id: IdOption = None,
    settings: SetOption = None,
    replace: Annotated[bool, typer.Option("--replace", help="Remove an earlier run that has this --id.")] = False,
    opens: Annotated[bool, typer.Option("--open", help="Open the run's report in a browser.")] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Accept a model's estimated cost without asking.")] = False,
    profile: Annotated[bool, typer.Option("--profile", help="Show where the time went.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Backtest a spec and print its metrics. Ctrl-C cancels the run, and `resume` continues it."""
    from backtape.adapters.specs import parse_setting
    from backtape.api.run import new_run
    from backtape.cli.foreground import conclude, watch

    changes = dict(map(parse_setting, settings or ()))
    ending = watch(lambda: new_run(spec, run_id, consent(yes), settings=changes, replace=replace), profile)
    conclude(ending, as_json)
    if opens:
        _open_report(ending.state.run_id)


def _open_report(run_id: str) -> None:
    import subprocess
    import sys

    from backtape.adapters.home import home_path
    from backtape.api.report import report

    page = home_path().absolute() / "reports" / f"{run_id}.html"
    report(run_id, html=page)
    say(f"The report: {page.as_uri()}")
    # In a process of its own, because a browser may print, and stdout is for the result.
    opener = [sys.executable, "-I", "-m", "webbrowser", "-t", page.as_uri()]
    subprocess.run(opener, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, check=False)
