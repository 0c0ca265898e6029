"""What the models of a user's comparisons did, day by day."""

import datetime
import os
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response

from backtape.jobs.records import JobRecord, comparison_of, list_records
from backtape.jobs.results import DayResult, Selection, day_results, in_full, latest_of_each
from backtape.service.session import Session
from backtape.web.answers import Date, Page, Paging, Window, answer, documented, encoded
from backtape.web.problems import invalid
from backtape.web.routes.simulate import own_job
from backtape.web.server import NAME_PATTERN, CurrentUser, TheServer
from backtape.web.workspace import Workspace

router = APIRouter(tags=["jobs"])


@router.get("/results", responses={200: documented(Page[DayResult])})
async def list_results(
    server: TheServer,
    user: CurrentUser,
    window: Paging,
    date: Date = None,
    model: Annotated[str, Query(max_length=200, description="Its label, or else its name.")] = "",
    detail: Annotated[
        Literal["minimal", "full", ""], Query(description="`full` adds trades and reasoning.")
    ] = "minimal",
    start: Date = None,
    end: Date = None,
    config_path: Annotated[str, Query(max_length=1_000, description="Only this spec's comparison.")] = "",
    job_id: Annotated[str | None, Query(pattern=NAME_PATTERN, description="As of this job, not the latest.")] = None,
) -> Response:
    """Positions and PnL for each model and played day of your comparisons, by date."""
    for field, text in (("date", date), ("start", start), ("end", end)):
        try:
            datetime.date.fromisoformat(text or "2000-01-01")
        except ValueError:
            raise invalid(field, f"{field}: {text!r} is not a date. Write it like 2025-10-01.") from None
    if date and (start or end):
        raise invalid("date", "Give date, or start and end, but not both.")
    if job_id and config_path:
        raise invalid("config_path", "Give job_id or config_path, not both.")
    job = await own_job(server, user, job_id) if job_id else None
    selection = Selection(model or None, date or start, date or end)
    return answer(
        await server.reading(_results, server.workspace, user, job or config_path, selection, detail == "full", window)
    )


async def _results(
    session: Session,
    workspace: Workspace,
    user: str,
    scope: JobRecord | str,
    selection: Selection,
    is_full: bool,
    window: Window,
) -> bytes:
    """`scope` is a job, a spec's path, or empty for all comparisons."""
    if isinstance(scope, JobRecord):
        jobs = [scope]
    else:
        comparison = comparison_of(user, os.path.realpath(workspace.file(scope, "config_path"))) if scope else None
        jobs = latest_of_each(await list_records(session.bus, user, comparison))
    results = await day_results(session, jobs, selection)
    shown = window.cut(results)
    return encoded(window.holding(await in_full(session.bus, jobs, shown) if is_full else shown, len(results)))
