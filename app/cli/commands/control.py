"""`backtape cancel`, `stop`, `rm` and `reclaim`: ending runs and clearing them away."""

from typing import Annotated

import typer

from backtape.cli.output import JsonFlag, RunArgument, show, show_json

WaitOption = Annotated[float, typer.Option(min=0, metavar="SECONDS", help="How long to wait for the run to end.")]


def register(app: typer.Typer) -> None:
    for command in (cancel, stop, rm, reclaim):
        app.command()(command)


def cancel(run_id: RunArgument, wait: WaitOption = 12, as_json: JsonFlag = False) -> None:
    """End a run where it stands. Its results so far stay readable, and `resume` continues it."""
    from backtape.api import control

    run = control.cancel(run_id, wait=wait)
    if as_json:
        show_json(run)
    elif run.status == "cancel_requested":
        show(f"Run {run_id} was told to cancel, and its process has not answered yet.")
    elif run.status == "cancelled":
        show(f"Run {run_id} is cancelled, after {run.ticks_done:,} of {run.ticks_total:,} ticks.")
    else:
        show(f"Run {run_id} had ended already: its status is {run.status}.")


def stop(run_id: RunArgument, wait: WaitOption = 0, as_json: JsonFlag = False) -> None:
    """End a run gracefully: no new entries, open signals finish, and then it completes."""
    from backtape.api import control

    run = control.stop(run_id, wait=wait)
    if as_json:
        show_json(run)
    elif run.finished_at:
        show(f"Run {run_id} has ended as {run.status}, after {run.ticks_done:,} of {run.ticks_total:,} ticks.")
    else:
        show(f"Run {run_id} will take no new entries, and completes once its open signals have finished.")


def rm(
    run_ids: Annotated[list[str], typer.Argument(metavar="RUN...", help="Run ids, as `backtape runs` lists them.")],
    force: Annotated[bool, typer.Option("--force", "-f", help="Cancel those that are under way first.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Remove runs for good. Their forks are unaffected, and `reclaim` frees their ticks."""
    from backtape.api import control

    control.remove(*run_ids, force=force)
    if as_json:
        show_json({"removed": run_ids})
    else:
        show(f"Removed {', '.join(run_ids)}. `backtape reclaim` frees the ticks that no run uses.")


def reclaim(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be freed.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Free the ticks and code that nothing refers to. Safe while other runs are active."""
    from backtape.api import control

    freed = control.reclaim(dry_run=dry_run)
    if as_json:
        show_json(freed)
    else:
        counts = f"tick segments: {freed.segments:,}, stored files: {freed.blobs:,}"
        show(f"{'Would free' if dry_run else 'Freed'} {freed.bytes / 1e6:,.1f} MB ({counts}).")
