"""Ending a job: as it finishes, when it is cancelled or given up, and removing its comparison."""

from contextlib import suppress

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.logs import get_logger
from backtape.adapters.processes import now_ms
from backtape.events.control import SETTLED, RunState
from backtape.events.errors import ConflictError, NotFoundError
from backtape.jobs.progress import totals_of
from backtape.jobs.records import (
    CANCELLED,
    JOB_LABEL,
    JobRecord,
    change_record,
    delete_record,
    list_records,
    read_days,
    read_record,
)
from backtape.pool.tasks import read_tickets
from backtape.service.lifecycle.remove import remove_run
from backtape.service.session import Session
from backtape.service.store.registry import change_state, read_state


async def end_job(bus: Bus, seen: JobRecord, error: str | None) -> None:
    """Does nothing if the job has ended, or passed to another worker, since it was seen."""
    if not (await read_record(bus, seen.id)).is_held_by(seen.claim):
        return
    await _release_runs(bus, seen, error)
    days, now = await read_days(bus, seen.id), now_ms()
    totals = totals_of(replace(seen, finished_at=now, error=error), days)
    completed = sum(total.completed for total in totals)
    if completed == seen.model_days:
        error = None
    elif error is None and not any(total.failed for total in totals):  # each unfinished run was cancelled by itself
        error = CANCELLED
    elif error is None and not (completed or any(total.cancelled for total in totals)):
        first = min((date, index, day.error) for (index, date), day in days.items() if day.error)
        error = f"Every model-day failed. {seen.entrants[first[1]].model.title} on {first[0]}: {first[2]}"

    def ended(job: JobRecord) -> JobRecord | None:
        return replace(job, finished_at=now, error=error, totals=totals) if job.claim == seen.claim else None

    if job := await change_record(bus, seen, ended):
        get_logger().info("job_ended", job_id=job.id, status=job.status, error=error)


async def cancel_job(bus: Bus, seen: JobRecord) -> JobRecord:
    """A job that a live worker holds ends within moments. Any other ends at once."""
    job = await change_record(bus, seen, lambda job: replace(job, cancel_requested=True))
    if job is None:
        raise ConflictError(f"Job {seen.id} has ended, so there is nothing to cancel.")
    if not any(each.id == job.id and each.owner and not each.is_abandoned for each in await read_tickets(bus)):
        await end_job(bus, job, CANCELLED)
    return await read_record(bus, job.id)


async def remove_comparison(session: Session, job: JobRecord) -> tuple[int, int]:
    """Returns how many jobs and runs went. The newest record goes last, so an interrupted removal can be repeated."""
    jobs, runs = await list_records(session.bus, job.user, job.comparison), 0
    if jobs and jobs[0].is_active:
        raise ConflictError(f"Job {jobs[0].id} is {jobs[0].status}. Cancel it first.")
    for run_id in dict.fromkeys(entrant.run_id for each in jobs for entrant in each.entrants):
        with suppress(NotFoundError):
            if JOB_LABEL in (await read_state(session.bus, run_id)).labels:
                await remove_run(session, run_id)
                runs += 1
    for each in reversed(jobs):
        await delete_record(session.bus, each)
    return len(jobs), runs


async def _release_runs(bus: Bus, job: JobRecord, error: str | None) -> None:
    """The pool recovers no run of a job, so one that a dead worker held would look alive for ever."""

    def released(state: RunState) -> RunState | None:
        is_in_foreground = state.owner is not None and state.owner.worker is None
        if state.status in SETTLED or is_in_foreground or state.labels.get(JOB_LABEL) != job.id:
            return None
        now, ended = now_ms(), replace(state, type="status", status="cancelled", owner=None)
        if error not in (None, CANCELLED):
            ended = replace(ended, status="error", error=error)
        return replace(ended, at=now, finished_at=now)

    for entrant in job.entrants:
        with suppress(NotFoundError):
            await change_state(bus, entrant.run_id, released)
