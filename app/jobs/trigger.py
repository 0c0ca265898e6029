"""A trigger: makes the job that brings a comparison up to date, unless that is under way or there is no need."""

from collections.abc import Awaitable, Callable
from typing import Literal

from msgspec import Struct

from backtape.adapters.bus import Bus
from backtape.adapters.logs import get_logger
from backtape.events.errors import ConflictError
from backtape.events.times import to_iso
from backtape.jobs.info import JobReport, keep_queued, report_of
from backtape.jobs.plan import JobPlan, estimate_job, plan_job
from backtape.jobs.records import JobRecord, create_record, list_records
from backtape.jobs.request import Asked, JobRequest, with_data
from backtape.jobs.tape import cut_of, days_beyond, read_tape
from backtape.pool.capacity import waiting_note, wake
from backtape.pool.tasks import queue_task
from backtape.projections.caveats import counted
from backtape.service.lifecycle.estimate import Estimate
from backtape.service.runner.agents import store_agent
from backtape.service.session import Session
from backtape.service.store.skills import save_skill

Admit = Callable[[Estimate], Awaitable[None]]  # raises if the cost is not acceptable


class Accepted(Struct, frozen=True, kw_only=True):
    """A new job. `date_range` has each of its trading days, and `models` those that have any to play."""

    job_id: str
    status: Literal["accepted"] = "accepted"
    date_range: list[str]
    models: list[str]
    created_at: str
    message: str
    estimated_cost_usd: float | None
    warnings: list[str]


class Current(Struct, frozen=True, kw_only=True):
    """There is nothing to do. `latest_job_id` is the job whose leaderboard stands."""

    status: Literal["current"] = "current"
    last_simulation_date: str
    next_trading_day: str | None
    latest_job_id: str
    message: str
    warnings: list[str]


Triggered = Accepted | Current | JobReport  # a report is that of the same job, which was under way already


class JobConflictError(ConflictError):
    def __init__(self, message: str, current_job_id: str) -> None:
        super().__init__(message)
        self.current_job_id = current_job_id


async def trigger(session: Session, asked: Asked, admit: Admit) -> Triggered:
    bus = session.bus
    while True:  # goes round again only if another trigger made a job meanwhile
        earlier = await list_records(bus, asked.user, asked.comparison)
        request = await with_data(bus, asked, earlier[0].tape if earlier else None)
        if earlier and earlier[0].is_active:
            await _check_is_same(bus, request, earlier[0])
            await keep_queued(bus, earlier[0])
            await wake(session)
            return await report_of(session, earlier[0])
        async with bus.content.pinned():
            plan = await plan_job(bus, request, earlier)
            if not plan.record.dates:
                return _current(request, plan, earlier)
            await store_agent(bus, request.agent)
            await admit(estimate := await estimate_job(bus, plan, request.agent))
            if request.agent.skill is not None:
                await save_skill(bus, request.agent.skill, request.user)
            if await create_record(bus, plan.record):
                break
    await queue_task(bus, "job", plan.record.id)
    return _accepted(plan.record, estimate, await wake(session))


async def _check_is_same(bus: Bus, request: JobRequest, active: JobRecord) -> None:
    tape, last = await read_tape(bus, active.tape), active.dates[-1]
    if request.restart and active.origin != active.number:
        difference = "carries the comparison on, where this would begin it again"
    elif days_beyond(tape, request.finished) or (request.end_at or tape.days[-1].last_at) < tape.days[-1].last_at:
        difference = "is for other dates than the spec and its data now give"
    elif (tape.cut, active.config) != (cut_of(request.spec.market, request.data), request.config_on(tape.market)):
        difference = "has other settings than the spec now gives"
    elif tuple(entrant.model for entrant in active.entrants) != request.spec.models:
        difference = "has other models than the spec now gives"
    else:
        return
    raise JobConflictError(
        f"Job {active.id} of this spec is {active.status} ({active.dates[0]} to {last}), and {difference}. "
        "Trigger again when it has ended, or cancel it.",
        active.id,
    )


def _current(request: JobRequest, plan: JobPlan, earlier: list[JobRecord]) -> Current:
    last, warnings = plan.tape.days[-1].date, list(plan.record.warnings)
    runs = {entrant.run_id for entrant in plan.record.entrants}
    # The spec may have gone back to settings, or to models, that the newest job did not have.
    same_ticks = [job for job in earlier if job.tape == plan.record.tape] or earlier
    latest = max(same_ticks, key=lambda job: len(runs & {entrant.run_id for entrant in job.entrants}))
    return Current(
        last_simulation_date=last,
        next_trading_day=request.calendar.day_after(last),
        latest_job_id=latest.id,
        message=f"Every model has played {last}, and the spec has no finished trading day after it.",
        warnings=warnings,
    )


def _accepted(record: JobRecord, estimate: Estimate, problem: str | None) -> Accepted:
    models = [entrant.model.title for entrant in record.entrants if entrant.days]
    get_logger().info("job_accepted", job_id=record.id, models=models, first=record.dates[0], last=record.dates[-1])
    work = f"{counted(record.model_days, 'model-day')} of {counted(len(models), 'model')}"
    return Accepted(
        job_id=record.id,
        date_range=list(record.dates),
        models=models,
        created_at=to_iso(record.created_at),
        message=f"Job {record.id} is queued: {work}, from {record.dates[0]} to {record.dates[-1]}.",
        estimated_cost_usd=None if estimate.cost_usd is None else round(estimate.cost_usd, 9),
        warnings=[*record.warnings, *([waiting_note(problem)] if problem else [])],
    )
