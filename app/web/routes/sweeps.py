"""A user's sweeps, as `backtape sweep` describes them."""

from typing import Annotated

from fastapi import APIRouter, Path, Response

from backtape.events.errors import InputError
from backtape.service.session import Session
from backtape.sweeps.info import SweepInfo, SweepReport, list_sweeps, read_sweep
from backtape.sweeps.records import find_record
from backtape.web.answers import Page, Paging, Window, answer, documented, encoded
from backtape.web.problems import RefusalError
from backtape.web.server import NAME_PATTERN, CurrentUser, TheServer

router = APIRouter(tags=["sweeps"])


@router.get("/sweeps", responses={200: documented(Page[SweepInfo])})
async def list_own_sweeps(server: TheServer, user: CurrentUser, window: Paging) -> Response:
    """The newest first."""
    return answer(await server.reading(_sweeps, user, window))


@router.get("/sweeps/{sweep_id}", responses={200: documented(SweepReport)})
async def read_own_sweep(
    server: TheServer, user: CurrentUser, sweep_id: Annotated[str, Path(pattern=NAME_PATTERN)]
) -> Response:
    """Its variants, best first, as far as it has got."""
    return answer(await server.reading(_sweep, user, sweep_id))


async def _sweeps(session: Session, user: str, window: Window) -> bytes:
    return encoded(window.page([sweep for sweep in await list_sweeps(session) if sweep.user == user]))


async def _sweep(session: Session, user: str, sweep_id: str) -> bytes:
    return encoded(await own_sweep(session, user, sweep_id))


async def own_sweep(session: Session, user: str, sweep_id: str) -> SweepReport:
    try:
        record = await find_record(session.bus, sweep_id)
    except InputError:  # too long to be a sweep's id
        record = None
    if record is None or record.user != user:
        raise RefusalError(404, "not_found", f"You have no sweep {sweep_id!r}. It may have been removed.", "sweep_id")
    return await read_sweep(session, sweep_id, user)
