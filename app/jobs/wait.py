"""Waiting for a job, and meanwhile keeping the pool going."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from backtape.events.errors import ConflictError
from backtape.jobs.end import cancel_job
from backtape.jobs.info import info_of, keep_queued
from backtape.jobs.records import JobRecord, read_record
from backtape.pool.wait import Minder, OnProblem
from backtape.service.runner.halt import Halt
from backtape.service.session import Session

_POLL_S = 0.1


async def wait_for_job(
    session: Session,
    job_id: str,
    halt: Halt,
    on_progress: Callable[[int, int], None] | None = None,
    on_problem: OnProblem | None = None,
) -> JobRecord:
    """The job once it has ended. A `halt` cancels it. `on_progress` gets the model-days ended, and in all."""
    bus, minder = session.bus, Minder(session, on_problem)
    await keep_queued(bus, await read_record(bus, job_id))
    while True:
        record = await read_record(bus, job_id)
        if on_progress:
            info = await info_of(bus, record)
            on_progress(info.completed + info.failed, info.total_model_days)
        if not record.is_active:
            return record
        if halt.reason:
            with suppress(ConflictError):  # it has just ended
                await cancel_job(bus, record)
        await minder.tend()
        await asyncio.sleep(_POLL_S * (max(1, record.model_days / 200) if on_progress else 1))
