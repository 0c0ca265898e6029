"""`backtape job`: one skill under several models, day by day."""

import signal
import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated

import typer

from backtape.cli.output import BAD_VERDICT, JsonFlag, SpecArgument, YesFlag, consent, say, show, show_json

if TYPE_CHECKING:
    from backtape.jobs.trigger import Triggered

JobArgument = Annotated[str, typer.Argument(metavar="JOB", help="A job id, as `backtape job list` lists them.")]
RestartFlag = Annotated[bool, typer.Option("--restart", help="Begin again from the first day, with new runs.")]


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Compare several models day by day.", no_args_is_help=True, rich_markup_mode=None)
    for command in (run, submit, status, results, cancel, rm):
        group.command()(command)
    group.command("list")(list_jobs)
    app.add_typer(group, name="job")


def run(spec: SpecArgument, restart: RestartFlag = False, yes: YesFlag = False, as_json: JsonFlag = False) -> None:
    """Bring each of a spec's [[models]] up to the data's last finished day, and rank them. Ctrl-C cancels."""
    from backtape.api.jobs import load_job, watch_job
    from backtape.cli.job_text import show_job, show_leaderboard
    from backtape.cli.progress import progress_bar
    from backtape.jobs.trigger import Current
    from backtape.service.runner.halt import Halt, halting_on

    triggered = _trigger(spec, restart, yes)
    say(_message(triggered))
    if isinstance(triggered, Current):
        show_json(triggered) if as_json else show_leaderboard(load_job(triggered.latest_job_id).leaderboard)
        return
    halt = Halt()
    with progress_bar("model-days") as on_progress, halting_on(signal.SIGTERM, halt, "cancelled"):
        report = watch_job(triggered.job_id, halt, on_progress, lambda problem: say(f"warning: {problem}"))
    show_json(report) if as_json else show_job(report)
    if report.status != "completed":
        raise typer.Exit(BAD_VERDICT)


def submit(spec: SpecArgument, restart: RestartFlag = False, yes: YesFlag = False, as_json: JsonFlag = False) -> None:
    """Trigger the job that `job run` would, and return at once."""
    triggered = _trigger(spec, restart, yes)
    show_json(triggered) if as_json else show(_message(triggered))


def status(job_id: JobArgument, as_json: JsonFlag = False) -> None:
    """Show a job's progress, its failed model-days and its leaderboard so far."""
    from backtape.api.jobs import load_job
    from backtape.cli.job_text import show_job

    report = load_job(job_id).info
    if as_json:
        show_json(report)
    else:
        _warn(report.warnings)
        show_job(report)


def results(
    job_id: JobArgument,
    date: Annotated[str | None, typer.Option(metavar="2025-10-01", help="Only this trading day.")] = None,
    model: Annotated[str | None, typer.Option(metavar="NAME", help="Only this model.")] = None,
    full: Annotated[bool, typer.Option("--full", help="With trades and reasoning.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Show each model's positions and PnL for each day that it has played, up to the job's last."""
    from backtape.api.jobs import job_results
    from backtape.cli.job_text import show_results

    (show_json if as_json else show_results)(job_results(job_id, date=date, model=model, full=full))


def list_jobs(as_json: JsonFlag = False) -> None:
    """List jobs, newest first."""
    from backtape.api import jobs
    from backtape.cli.job_text import show_jobs

    (show_json if as_json else show_jobs)(jobs.list_jobs())


def cancel(job_id: JobArgument, as_json: JsonFlag = False) -> None:
    """End a job early. What its models have played is kept, and the next trigger goes on from there."""
    from backtape.api.jobs import cancel_job

    job = cancel_job(job_id)
    show_json(job) if as_json else show(f"Job {job_id} {'is cancelled' if job.finished_at else 'is being cancelled'}.")


def rm(job_id: JobArgument, yes: YesFlag = False, as_json: JsonFlag = False) -> None:
    """Remove a job's whole comparison for good: every job of its spec, and their runs."""
    from backtape.api.jobs import load_job, remove_comparison
    from backtape.events.errors import InputError

    question = f"This removes every job of {load_job(job_id).info.config_path}, and their runs, for good."
    if not (agreed(question) if callable(agreed := consent(yes)) else agreed):
        raise InputError(f"{question} Nothing was removed. To go ahead, add --yes.")
    jobs, runs = remove_comparison(job_id)
    show_json({"jobs": jobs, "runs": runs}) if as_json else show(f"Removed {jobs:,} jobs and {runs:,} runs.")


def _trigger(spec: SpecArgument, restart: bool, yes: bool) -> "Triggered":
    from backtape.api.jobs import submit_job

    with redirect_stdout(sys.stderr):  # what an agent prints as it is imported is no part of the result
        triggered = submit_job(spec, restart=restart, yes=consent(yes))
    _warn(triggered.warnings)
    return triggered


def _message(triggered: "Triggered") -> str:
    from backtape.jobs.info import JobReport

    if isinstance(triggered, JobReport):
        return f"Job {triggered.job_id} is {triggered.status} already."
    return triggered.message


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}")
