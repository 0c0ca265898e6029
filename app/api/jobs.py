"""Comparison jobs: one skill under several models, day by day, on the worker pool."""

import datetime
import os
import signal
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

from msgspec.structs import asdict

from backtape.adapters.specs import load_spec
from backtape.api.event_loop import in_session
from backtape.api.foreground import OnProgress
from backtape.api.run import SpecSource
from backtape.events.errors import InputError, did_you_mean
from backtape.events.spec import Spec
from backtape.jobs import end as jobs_end
from backtape.jobs import info as jobs_info
from backtape.jobs.info import JobInfo, JobReport, keep_queued, report_of
from backtape.jobs.leaderboard import Standing
from backtape.jobs.records import read_record
from backtape.jobs.request import read_request
from backtape.jobs.results import DayResult, Selection, day_results, in_full
from backtape.jobs.trigger import Current, Triggered, trigger
from backtape.jobs.wait import wait_for_job
from backtape.pool.early_launch import head_start
from backtape.pool.settings import check_settings
from backtape.service.lifecycle.consent import Consent
from backtape.service.lifecycle.estimate import Estimate, confirm_cost
from backtape.service.runner.halt import Halt, halting_on
from backtape.service.session import Session

if TYPE_CHECKING:
    import pandas as pd

_DAY_COLUMNS = ["date", "model", "status", "equity_usd", "daily_pnl_usd", "daily_return_pct", "fills", "ai_cost_usd"]


class JobResult:
    """A job, as far as it has got. Look at `status`: a job whose model-days failed raises nothing."""

    def __init__(self, report: JobReport) -> None:
        assert report.leaderboard is not None
        self.info = report
        self.job_id = report.job_id
        self.status = report.status
        self.progress = report.progress
        self.leaderboard = report.leaderboard
        self.warnings = [*report.warnings, *report.leaderboard.warnings]

    @cached_property
    def table(self) -> "pd.DataFrame":
        """The leaderboard, with a row for each model, best first."""
        import pandas as pd

        rows = [asdict(standing) for standing in self.leaderboard.models]
        return pd.DataFrame(rows, columns=list(Standing.__struct_fields__)).astype({"rank": "Int64"})

    @cached_property
    def days(self) -> "pd.DataFrame":
        """A row for each model's each played day, from the comparison's first."""
        import pandas as pd

        rows = [asdict(result) for result in job_results(self.job_id)]
        return pd.DataFrame(rows, columns=[*_DAY_COLUMNS, "error"])

    def __repr__(self) -> str:
        done = f"{self.progress.completed} of {self.progress.total_model_days} model-days completed"
        return f"<JobResult {self.job_id}: {self.status}, {done}>"


def run_job(
    spec: SpecSource,
    *,
    name: str | None = None,
    restart: bool = False,
    yes: Consent = False,
    on_progress: OnProgress | None = None,
) -> JobResult:
    """Brings each of the spec's [[models]] up to the data's last finished day, and waits. Ctrl-C cancels the job.

    With nothing to do, it returns the latest job. `on_progress` gets the model-days ended and in all.
    """
    triggered = submit_job(spec, name=name, restart=restart, yes=yes)
    if isinstance(triggered, Current):
        result = load_job(triggered.latest_job_id)
        result.warnings = list(dict.fromkeys((*triggered.warnings, *result.leaderboard.warnings)))
        return result
    return JobResult(watch_job(triggered.job_id, Halt(), on_progress))


def submit_job(spec: SpecSource, *, name: str | None = None, restart: bool = False, yes: Consent = False) -> Triggered:
    """Triggers a job and returns at once. `status` is "accepted", "current", or that of the same job under way.

    The comparison that it carries on is known by `name`, or else by the spec's file, or else by the agent's name.
    `restart` begins it again from the first day. `yes` accepts the estimated model cost.
    """
    if name is not None and not (isinstance(name, str) and 0 < len(name) <= 200 and name.isprintable()):
        raise InputError(f"{name!r} cannot name a comparison. Use 1 to 200 printable characters.")
    loaded = load_spec(spec)
    path = None if isinstance(spec, Spec | Mapping) else os.path.realpath(os.path.expanduser(spec))

    async def admit(estimate: Estimate) -> None:
        confirm_cost(estimate.parts, yes)

    with head_start(runs=1):
        request = read_request(loaded, name or path, restart=restart)
        return in_session(lambda session: trigger(session, request, admit))


def watch_job(
    job_id: str, halt: Halt, on_progress: OnProgress | None, on_problem: Callable[[str], None] | None = None
) -> JobReport:
    async def ended(session: Session) -> JobReport:
        return await report_of(session, await wait_for_job(session, job_id, halt, on_progress, on_problem))

    check_settings()
    with halting_on(signal.SIGINT, halt, "cancelled"):
        return in_session(ended)


def load_job(job_id: str) -> JobResult:
    """A job as it stands, with the leaderboard so far."""

    async def loaded(session: Session) -> JobReport:
        record = await read_record(session.bus, job_id)
        await keep_queued(session.bus, record)
        return await report_of(session, record, so_far=True)

    return JobResult(in_session(loaded))


def list_jobs() -> list[JobInfo]:
    """Every job, newest first."""
    return in_session(lambda session: jobs_info.list_jobs(session.bus))


def job_results(
    job_id: str, *, date: datetime.date | str | None = None, model: str | None = None, full: bool = False
) -> list[DayResult]:
    """Positions and PnL for each model and played day, up to the job's last. `full` adds trades and reasoning."""
    try:
        day = None if date is None else datetime.date.fromisoformat(str(date).partition(" ")[0]).isoformat()
    except ValueError:
        raise InputError(f"{date!r} is not a date. Write it like 2025-10-01.") from None

    async def read(session: Session) -> list[DayResult]:
        job = await read_record(session.bus, job_id)
        if model is not None and model not in (titles := [entrant.model.title for entrant in job.entrants]):
            raise InputError(f"Job {job_id} has no model {model!r}. {did_you_mean(model, titles)}")
        results = await day_results(session, [job], Selection(model, day, day))
        return await in_full(session.bus, [job], results) if full else results

    return in_session(read)


def cancel_job(job_id: str) -> JobInfo:
    """Asks a job to end. What its models have played is kept, and the next trigger goes on from there."""

    async def cancelled(session: Session) -> JobInfo:
        bus = session.bus
        return await jobs_info.info_of(bus, await jobs_end.cancel_job(bus, await read_record(bus, job_id)))

    return in_session(cancelled)


def remove_comparison(job_id: str) -> tuple[int, int]:
    """Removes for good every job of this job's spec, and their runs. Returns how many jobs and runs there were."""

    async def removed(session: Session) -> tuple[int, int]:
        return await jobs_end.remove_comparison(session, await read_record(session.bus, job_id))

    return in_session(removed)
