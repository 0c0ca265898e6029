"""The results of `backtape stress`. Only the command line starts one, so they are all the owner's."""

from typing import Annotated

from fastapi import APIRouter, Path, Response
from msgspec import Struct

from backtape.events.control import LOCAL_USER
from backtape.events.errors import NotFoundError
from backtape.events.stress import ScenarioResult, StressSummary
from backtape.projections.stress import Envelope
from backtape.service.session import Session
from backtape.stress import history
from backtape.web.answers import Page, Paging, Window, answer, documented, encoded
from backtape.web.problems import RefusalError
from backtape.web.server import NAME_PATTERN, CurrentUser, TheServer

router = APIRouter(tags=["stress"])


class StressReport(Struct, frozen=True):
    summary: StressSummary
    envelope: Envelope
    scenarios: tuple[ScenarioResult, ...]


@router.get("/stress", responses={200: documented(Page[StressSummary])})
async def list_stress_runs(server: TheServer, user: CurrentUser, window: Paging) -> Response:
    """The newest first."""
    return answer(await server.reading(_summaries, window) if user == LOCAL_USER else window.page([]))


@router.get("/stress/{stress_id}", responses={200: documented(StressReport)})
async def read_stress_run(
    server: TheServer, user: CurrentUser, stress_id: Annotated[str, Path(pattern=NAME_PATTERN)]
) -> Response:
    """Each scenario's verdict, latency histogram and curve."""
    report = await server.reading(_report, stress_id) if user == LOCAL_USER else None
    if report is None:
        raise RefusalError(404, "not_found", f"You have no stress run {stress_id!r}.", "stress_id")
    return answer(report)


async def _summaries(session: Session, window: Window) -> bytes:
    return encoded(window.page(await history.list_stress_runs(session)))


async def _report(session: Session, stress_id: str) -> bytes | None:
    try:
        run = await history.read_stress_run(session, stress_id)
    except NotFoundError:
        return None
    return encoded(StressReport(run.summary, run.envelope, run.scenarios))
