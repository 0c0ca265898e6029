"""A job as the command line, Python and HTTP all describe it."""

from typing import Any

from msgspec import Struct

from backtape.adapters.bus import Bus
from backtape.events.times import to_iso
from backtape.jobs.leaderboard import Leaderboard, leaderboard_of
from backtape.jobs.progress import Progress, iso, progress_of, read_totals, seconds_between
from backtape.jobs.records import JobRecord, JobStatus, list_records, read_days
from backtape.pool.tasks import has_ticket, queue_task
from backtape.service.session import Session


class _Job(Struct, frozen=True, kw_only=True):
    job_id: str
    status: JobStatus
    was_cancelled: bool
    error: str | None
    config_path: str  # or the comparison's name, if its spec was no file
    agent: str
    models: list[str]  # those that have days to play in this job
    created_at: str
    started_at: str | None
    finished_at: str | None
    duration_seconds: float | None


class JobInfo(_Job, frozen=True, kw_only=True):
    """A job in a list."""

    first_date: str
    last_date: str
    total_model_days: int
    completed: int
    failed: int
    cancelled: int


class JobReport(_Job, frozen=True, kw_only=True):
    """A job in full. `date_range` has each of its trading days."""

    date_range: list[str]
    progress: Progress
    leaderboard: Leaderboard | None
    warnings: list[str]


async def report_of(session: Session, record: JobRecord, so_far: bool = False) -> JobReport:
    """The leaderboard takes reading the runs, so a job under way has none unless it is asked for `so_far`."""
    progress = progress_of(record, await read_days(session.bus, record.id))
    leaderboard = await leaderboard_of(session, record, progress) if so_far or not record.is_active else None
    return JobReport(
        **_fields(record),
        date_range=list(record.dates),
        progress=progress,
        leaderboard=leaderboard,
        warnings=list(record.warnings),
    )


async def info_of(bus: Bus, record: JobRecord) -> JobInfo:
    totals = await read_totals(bus, record)
    return JobInfo(
        **_fields(record),
        first_date=record.dates[0],
        last_date=record.dates[-1],
        total_model_days=record.model_days,
        completed=sum(total.completed for total in totals),
        failed=sum(total.failed for total in totals),
        cancelled=sum(total.cancelled or 0 for total in totals),
    )


async def list_jobs(bus: Bus, user: str | None = None) -> list[JobInfo]:
    """Newest first."""
    return [await info_of(bus, record) for record in await list_records(bus, user)]


async def keep_queued(bus: Bus, record: JobRecord) -> None:
    """A trigger that died just after making the job never queued it. Whoever next asks after the job does."""
    if record.is_active and not await has_ticket(bus, "job", record.id):
        await queue_task(bus, "job", record.id)


def _fields(record: JobRecord) -> dict[str, Any]:
    return {
        "job_id": record.id,
        "status": record.status,
        "was_cancelled": record.was_cancelled,
        "error": record.error,
        "config_path": record.source,
        "agent": record.config.agent.name,
        "models": [entrant.model.title for entrant in record.entrants if entrant.days],
        "created_at": to_iso(record.created_at),
        "started_at": iso(record.started_at),
        "finished_at": iso(record.finished_at),
        "duration_seconds": seconds_between(record.started_at, record.finished_at),
    }
