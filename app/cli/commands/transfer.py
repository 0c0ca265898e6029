"""`backtape export` and `backtape import`: a run as one file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backtape.cli.output import JsonFlag, RunArgument, say, show, show_json

if TYPE_CHECKING:
    from backtape.service.lifecycle.export import Transfer


def register(app: typer.Typer) -> None:
    app.command("export")(export_run)
    app.command("import")(import_run)


def export_run(
    run_id: RunArgument,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The file to write, such as run.backtape.")],
    force: Annotated[bool, typer.Option("--force", "-f", help="Replace FILE, whatever it holds.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a run's ticks, events and agent to one compressed file."""
    from backtape.api import transfer

    _conclude(transfer.export_run(run_id, file, force=force), f"was written to {file}", as_json)


def import_run(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file that `backtape export` wrote.")],
    run_id: Annotated[str | None, typer.Option("--id", metavar="NAME", help="The run's own id if absent.")] = None,
    max_mb: Annotated[float | None, typer.Option(min=0, metavar="N", help="The most that it may unpack to.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Check all of an export, then store it. None of its code runs."""
    from backtape.api import transfer

    _conclude(transfer.import_run(file, run_id=run_id, max_mb=max_mb), "was checked and imported", as_json)


def _conclude(run: "Transfer", what: str, as_json: bool) -> None:
    for warning in run.warnings:
        say(f"warning: {warning}")
    if as_json:
        show_json(run)
    else:
        show(f"Run {run.run_id} ({run.status}) {what}: {run.events:,} events, {run.ticks:,} ticks.")
        show(f"digest {run.digest or 'none yet'}")
