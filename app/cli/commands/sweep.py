"""`backtape sweep` and `backtape sweeps`: many variants of one spec, ranked."""

import signal
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backtape.cli.output import (
    BAD_VERDICT,
    JsonFlag,
    MetricOption,
    SpecArgument,
    YesFlag,
    consent,
    say,
    show,
    show_json,
)

if TYPE_CHECKING:
    from backtape.api.sweep import SweepResult

CsvOption = Annotated[Path | None, typer.Option("--csv", metavar="FILE", help="Write every run's row here too.")]
TopOption = Annotated[int, typer.Option(min=1, metavar="N", help="How many variants the table shows.")]
_GRID_HELP = "A spec key and its values, like agent.params.fast=10,20 or agent.params.slow=100..200:50. Repeat it."
GridOption = Annotated[list[str] | None, typer.Option("--grid", metavar="KEY=A,B", help=_GRID_HELP)]


def register(app: typer.Typer) -> None:
    app.command()(sweep)
    app.command()(sweeps)


def sweep(
    spec: SpecArgument,
    grid: GridOption = None,
    points: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Try the points that a JSON, TOML or CSV file lists.")
    ] = None,
    sample: Annotated[int | None, typer.Option(min=1, metavar="N", help="Try N random points of the grid.")] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Chooses the sample.")] = 0,
    rank_by: Annotated[
        str | None,
        typer.Option(metavar="METRIC", help="What makes a variant the best: sharpe, or your first --metric."),
    ] = None,
    metrics: MetricOption = None,
    lowest_first: Annotated[bool, typer.Option("--lowest-first", help="Less of your own metric is better.")] = False,
    train: Annotated[str | None, typer.Option(metavar="60d", help="Walk forward: pick on windows this long.")] = None,
    test: Annotated[str | None, typer.Option(metavar="20d", help="Then try each pick for this long.")] = None,
    anchored: Annotated[bool, typer.Option("--anchored", help="Begin every training window at the start.")] = False,
    sweep_id: Annotated[str | None, typer.Option("--id", metavar="NAME", help="Derived if absent.")] = None,
    csv: CsvOption = None,
    top: TopOption = 20,
    yes: YesFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Run variants of a spec on the worker pool, and rank them. After an interruption, run the same command again."""
    from backtape.api.sweep import grid_of, ranking_with, run_sweep
    from backtape.cli.progress import progress_bar
    from backtape.cli.sweep_text import say_what_is_left
    from backtape.service.runner.halt import halting_on
    from backtape.sweeps.driver import SweepOptions
    from backtape.sweeps.grid import parse_grid
    from backtape.sweeps.windows import walk_forward

    variants, walk = grid_of(parse_grid(grid or ()), points, sample, seed), walk_forward(train, test, anchored)
    with redirect_stdout(sys.stderr), progress_bar("runs") as on_progress:
        options = SweepOptions(sweep_id, consent=consent(yes), on_notice=say, on_progress=on_progress)
        with halting_on(signal.SIGTERM, options.halt, "cancelled"):
            result = run_sweep(spec, variants, ranking_with(metrics, rank_by, lowest_first, options), walk, options)
    _present(result, csv, top, as_json)
    if result.status != "complete":
        say_what_is_left(result.info)
        raise typer.Exit(BAD_VERDICT)


def sweeps(
    sweep_id: Annotated[str | None, typer.Argument(metavar="[SWEEP]", help="Show this one's ranking.")] = None,
    rm: Annotated[bool, typer.Option("--rm", help="Remove it and its runs for good.")] = False,
    csv: CsvOption = None,
    top: TopOption = 20,
    as_json: JsonFlag = False,
) -> None:
    """List sweeps, newest first, or show or remove one."""
    from backtape.api import sweep as sweep_api
    from backtape.cli.sweep_text import show_sweeps
    from backtape.events.errors import InputError

    if sweep_id is None and (rm or csv):
        raise InputError(f"{'--rm' if rm else '--csv'} needs a sweep's id. `backtape sweeps` lists them.")
    if rm and csv:
        raise InputError("--rm does not go with --csv. Write the file first, and then remove the sweep.")
    if sweep_id is None:
        (show_json if as_json else show_sweeps)(sweep_api.list_sweeps())
    elif rm:
        runs = sweep_api.remove_sweep(sweep_id)
        show_json({"removed": sweep_id, "runs": runs}) if as_json else show(f"Removed {sweep_id} and {runs:,} runs.")
    else:
        _present(sweep_api.load_sweep(sweep_id), csv, top, as_json)


def _present(result: "SweepResult", csv: Path | None, top: int, as_json: bool) -> None:
    from backtape.cli.sweep_text import show_sweep

    show_json(result.info) if as_json else show_sweep(result.info, top)
    if csv:
        result.to_csv(csv)
