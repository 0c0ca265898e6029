"""A job on a worker: the pool's `TaskKind` for it."""

import asyncio
import secrets

import structlog
from msgspec.structs import replace

from backtape.adapters.logs import get_logger
from backtape.adapters.processes import now_ms
from backtape.events.errors import DamageError
from backtape.jobs.end import end_job
from backtape.jobs.lane import Lane
from backtape.jobs.lockstep import Lockstep
from backtape.jobs.records import CANCELLED, JobRecord, change_record, find_record, read_days
from backtape.jobs.tape import read_tape
from backtape.service.runner.halt import Halt
from backtape.service.session import Session
from backtape.service.store.registry import new_owner

_WATCH_EVERY_S = 0.2


async def work(session: Session, task_id: str, worker_id: str, halt: Halt) -> None:
    """Carries on from the model-days that have not ended."""
    bus, claim = session.bus, secrets.token_hex(8)
    seen = await find_record(bus, task_id)
    job = seen and await change_record(
        bus, seen, lambda job: replace(job, claim=claim, started_at=job.started_at or now_ms())
    )
    if job is None:
        return
    with structlog.contextvars.bound_contextvars(job_id=job.id, user=job.user):
        get_logger().info("job_started" if seen and seen.started_at is None else "job_taken_over")
        try:
            was_cancelled = job.cancel_requested or await _play(session, job, worker_id, halt)
        except DamageError as error:
            await end_job(bus, job, str(error))
        else:
            if halt.reason is None:
                await end_job(bus, job, CANCELLED if was_cancelled else None)


async def give_up(session: Session, task_id: str, reason: str) -> None:
    if job := await find_record(session.bus, task_id):
        await end_job(session.bus, job, reason)


async def is_cancelled(session: Session, task_id: str) -> bool:
    job = await find_record(session.bus, task_id)
    return job is None or job.cancel_requested


async def run_ids(session: Session, task_id: str) -> list[str]:
    job = await find_record(session.bus, task_id)
    return [entrant.run_id for entrant in job.entrants] if job else []


async def _play(session: Session, job: JobRecord, worker_id: str, halt: Halt) -> bool:
    """Returns whether it was cancelled. However it ends, no run is left playing."""
    bus, lockstep = session.bus, Lockstep(range(len(job.entrants)))
    tape, days = await read_tape(bus, job.tape), await read_days(bus, job.id)
    lanes = [Lane(session, job, tape, index, days, lockstep) for index in range(len(job.entrants))]
    tasks = [asyncio.create_task(lane.play(new_owner(worker_id))) for lane in lanes]
    is_cancelled = False
    try:
        while halt.reason is None and not is_cancelled:
            done, playing = await asyncio.wait(tasks, timeout=_WATCH_EVERY_S, return_when=asyncio.FIRST_EXCEPTION)
            if not playing or any(task.exception() for task in done):
                break
            if (now := await find_record(bus, job.id)) is None or not now.is_held_by(job.claim):
                halt.request("fenced")
            is_cancelled = bool(now and now.cancel_requested)
    finally:
        for lane in lanes:
            lane.is_lost = halt.reason == "fenced"
            lane.halt.request(halt.reason or ("cancelled" if is_cancelled else "queued"))
        await asyncio.wait(tasks)
    for error in [task.exception() for task in tasks]:
        if error is not None:
            raise error
    return is_cancelled
