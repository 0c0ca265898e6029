"""`backtape compare`, `luck` and `repeat`: was it better, and was it skill?"""

import signal
import sys
from contextlib import redirect_stdout
from typing import Annotated

import typer

from backtape.cli.commands.sweep import GridOption
from backtape.cli.output import (
    BAD_VERDICT,
    JsonFlag,
    MetricOption,
    RunArgument,
    SpecArgument,
    YesFlag,
    consent,
    say,
    show_json,
)


def register(app: typer.Typer) -> None:
    for command in (compare, luck, repeat):
        app.command()(command)


def compare(
    run_ids: Annotated[list[str], typer.Argument(metavar="RUN...", help="Run ids, as `backtape runs` lists them.")],
    as_json: JsonFlag = False,
) -> None:
    """Show the metrics of several runs side by side, with the settings in which they differ."""
    from backtape.api.event_loop import in_session
    from backtape.cli.diff_text import show_comparison
    from backtape.service.compare import compare_runs

    (show_json if as_json else show_comparison)(in_session(lambda session: compare_runs(session, run_ids)))


def luck(run_id: RunArgument, as_json: JsonFlag = False) -> None:
    """Test a run's timing: how often does the same exposure, shifted in time, do as well?"""
    from backtape.api import compare as compare_api
    from backtape.cli.luck_text import show_luck

    (show_json if as_json else show_luck)(compare_api.luck(run_id))


def repeat(
    spec: SpecArgument,
    times: Annotated[int, typer.Option(metavar="N", help="How often to run it, or each variant of it.")] = 5,
    grid: GridOption = None,
    by: Annotated[
        str | None, typer.Option(metavar="METRIC", help="What to compare variants by: the return, or your --metric.")
    ] = None,
    metrics: MetricOption = None,
    sweep_id: Annotated[str | None, typer.Option("--id", metavar="NAME", help="A new one draws new runs.")] = None,
    yes: YesFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Run a spec several times, and show each metric's spread. With --grid, say whether variants differ by more."""
    from backtape.api.repeat import run_repeat
    from backtape.cli.luck_text import show_repeat
    from backtape.cli.progress import progress_bar
    from backtape.cli.sweep_text import say_what_is_left
    from backtape.service.runner.halt import halting_on
    from backtape.sweeps.driver import SweepOptions
    from backtape.sweeps.grid import parse_grid

    axes = parse_grid(grid or ())
    with redirect_stdout(sys.stderr), progress_bar("runs") as on_progress:
        options = SweepOptions(sweep_id, consent=consent(yes), on_notice=say, on_progress=on_progress)
        with halting_on(signal.SIGTERM, options.halt, "cancelled"):
            result = run_repeat(spec, times, axes, by, metrics, options)
    (show_json if as_json else show_repeat)(result.info)
    if result.status != "complete":
        say_what_is_left(result.sweep.info)
        raise typer.Exit(BAD_VERDICT)
