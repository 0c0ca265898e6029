"""`backtape backup` and `backtape restore`: the whole bus as a folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from backtape.cli.output import BAD_VERDICT, JsonFlag, say, show, show_json

FolderArgument = Annotated[Path | None, typer.Argument(metavar="[FOLDER]", help="`backup` in the home if absent.")]
_NAMED = 20


def register(app: typer.Typer) -> None:
    app.command()(backup)
    app.command()(restore)


def backup(folder: FolderArgument = None, as_json: JsonFlag = False) -> None:
    """Copy every run, sweep, job, skill and feed to a folder. Safe while runs are active."""
    from backtape.api import backup as backups

    done = backups.backup(folder)
    if as_json:
        show_json(done)
    else:
        show(f"{done.folder} holds runs: {done.runs:,} ({done.copied:,} new or changed), records: {done.records:,}.")
    _conclude((), done.errors)


def restore(folder: FolderArgument = None, as_json: JsonFlag = False) -> None:
    """Bring back from a backup whatever is absent or damaged. Nothing sound is overwritten."""
    from backtape.api import backup as backups

    done = backups.restore(folder)
    if as_json:
        show_json(done)
    else:
        names = ", ".join(done.restored[:_NAMED]) + (", ..." if len(done.restored) > _NAMED else "")
        runs = f"{len(done.restored):,} ({names})" if names else "0"
        show(f"Restored runs: {runs}, records: {done.records:,}. Runs that needed nothing: {done.unchanged:,}.")
    _conclude(done.warnings, done.errors)


def _conclude(warnings: Sequence[str], errors: Sequence[str]) -> None:
    for level, messages in (("warning", warnings), ("error", errors)):
        for message in messages:
            say(f"{level}: {message}")
    if errors:
        raise typer.Exit(BAD_VERDICT)
