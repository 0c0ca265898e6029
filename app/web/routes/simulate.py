"""Triggering comparison jobs, and following them."""

import os
from typing import Annotated, Any

import structlog
from fastapi import APIRouter, Depends, Path, Response
from msgspec import Meta
from pydantic import ConfigDict, Field

from backtape.jobs.end import cancel_job
from backtape.jobs.info import JobInfo, JobReport, info_of, keep_queued, report_of
from backtape.jobs.records import JobRecord, find_record, list_records
from backtape.jobs.request import read_request
from backtape.jobs.trigger import Accepted, Current, JobConflictError, trigger
from backtape.service.lifecycle.estimate import Estimate
from backtape.service.session import Session
from backtape.web.answers import Page, Paging, Window, answer, documented, encoded
from backtape.web.bodies import Confirmation, PathText
from backtape.web.costs import admit
from backtape.web.problems import Problem, RefusalError, blaming
from backtape.web.server import NAME_PATTERN, CurrentUser, Server, TheServer
from backtape.web.workspace import Workspace

_MOST_DAYS_ON_THE_LOOP = 500  # a job with more is read in a helper

router = APIRouter(tags=["jobs"])


class Trigger(Confirmation):
    """The models, their addresses and their keys all come from the spec, which the server's owner wrote."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"config_path": "job.toml"}]})

    config_path: Annotated[PathText, Field(description="A spec with [[models]], relative to the workspace.")]
    restart: Annotated[bool, Field(description="Begins the comparison again from the first day.")] = False


class TriggerProblem(Problem, frozen=True, kw_only=True):
    """With the code `conflict`, `current_job_id` is the job that is in the way."""

    current_job_id: str | None = None


async def own_job(server: Server, user: str, job_id: str) -> JobRecord:
    """Another user's job gets the same answer as one that does not exist."""
    structlog.contextvars.bind_contextvars(job_id=job_id)
    record = await find_record(server.bus, job_id)
    if record is None or record.user != user:
        raise RefusalError(404, "not_found", f"You have no job {job_id!r}. Look for it in your list of jobs.", "job_id")
    return record


async def _job_in_path(
    server: TheServer, user: CurrentUser, job_id: Annotated[str, Path(pattern=NAME_PATTERN)]
) -> JobRecord:
    return await own_job(server, user, job_id)


OwnJob = Annotated[JobRecord, Depends(_job_in_path)]
# msgspec has no union of untagged structs, so the choice is spelt out, and `Current` is put among the components.
documented(Current)
_EITHER = {"anyOf": [{"$ref": f"#/components/schemas/{kind.__name__}"} for kind in (Current, JobReport)]}
_TRIGGERED: dict[int | str, dict[str, Any]] = {
    202: documented(Accepted, "A new job"),
    200: documented(Annotated[Any, Meta(extra_json_schema=_EITHER)], "Nothing to do, or the same job under way"),
    409: documented(TriggerProblem, "Another job of this spec is under way, or the cost needs `confirm`"),
}


@router.post("/simulate/trigger", status_code=202, responses=_TRIGGERED)
async def trigger_job(body: Trigger, server: TheServer, user: CurrentUser) -> Response:
    """Takes each model of the spec from its own last date to the data's last finished trading day."""
    status, content, job_id = await server.starting(_trigger, server.workspace, user, body)
    structlog.contextvars.bind_contextvars(job_id=job_id)
    return answer(content, status, {"Location": f"/simulate/status/{job_id}"} if status == 202 else None)


@router.get("/simulate/status/{job_id}", responses={200: documented(JobReport)})
async def job_status(server: TheServer, job: OwnJob) -> Response:
    """Made for polling: `leaderboard` is null until the job has ended."""
    return await _status(server, job)


@router.get("/simulate/current", responses={200: documented(JobReport)})
async def current_job(server: TheServer, user: CurrentUser) -> Response:
    """Your newest job that is under way, or else your newest."""
    if (job := await server.reading(_current, user)) is None:
        raise RefusalError(404, "not_found", "You have no job yet. POST /simulate/trigger starts one.")
    return await _status(server, job)


@router.get("/jobs", responses={200: documented(Page[JobInfo])})
async def list_own_jobs(server: TheServer, user: CurrentUser, window: Paging) -> Response:
    """The newest first."""
    return answer(await server.reading(_jobs, server.workspace, user, window))


@router.get("/jobs/{job_id}", responses={200: documented(JobReport)})
async def read_own_job(server: TheServer, job: OwnJob) -> Response:
    """Its status, with the leaderboard so far."""
    await keep_queued(server.bus, job)
    return answer(await server.reading(_report, server.workspace, job, True))


@router.post("/jobs/{job_id}/cancel", status_code=202, responses={202: documented(JobInfo, "Accepted")})
async def cancel_own_job(server: TheServer, job: OwnJob) -> Response:
    """What its models have played is kept, and the next trigger goes on from there."""
    info = await info_of(server.bus, await cancel_job(server.bus, job))
    return answer(relative(server.workspace, info), 202)


def relative(workspace: Workspace, body: object) -> bytes:
    """Encoded, without the workspace's place on the server: a spec's path has it, and a warning may."""
    return encoded(body).replace(encoded(f"{workspace.root}{os.sep}")[1:-1], b"")


async def _status(server: Server, job: JobRecord) -> Response:
    await keep_queued(server.bus, job)
    if job.is_active and job.model_days <= _MOST_DAYS_ON_THE_LOOP:
        return answer(await _report(server.session, server.workspace, job, False))
    return answer(await server.reading(_report, server.workspace, job, False))


async def _trigger(session: Session, workspace: Workspace, user: str, body: Trigger) -> tuple[int, bytes, str]:
    async def within_budget(estimate: Estimate) -> None:
        await admit(session.bus, user, estimate, body.confirm)

    spec = workspace.spec(body.config_path)
    source = os.path.realpath(workspace.file(body.config_path, "config_path"))
    try:
        with blaming("config_path"):
            triggered = await trigger(session, read_request(spec, source, user, body.restart), within_budget)
    except JobConflictError as error:
        job_id = error.current_job_id
        problem = TriggerProblem(code="conflict", detail=str(error), field="config_path", current_job_id=job_id)
        return 409, encoded(problem), job_id
    job_id = triggered.latest_job_id if isinstance(triggered, Current) else triggered.job_id
    return 202 if isinstance(triggered, Accepted) else 200, relative(workspace, triggered), job_id


async def _report(session: Session, workspace: Workspace, job: JobRecord, so_far: bool) -> bytes:
    return relative(workspace, await report_of(session, job, so_far))


async def _current(session: Session, user: str) -> JobRecord | None:
    return max(await list_records(session.bus, user), key=lambda job: job.is_active, default=None)


async def _jobs(session: Session, workspace: Workspace, user: str, window: Window) -> bytes:
    records = await list_records(session.bus, user)
    shown = [await info_of(session.bus, record) for record in window.cut(records)]
    return relative(workspace, window.holding(shown, len(records)))
