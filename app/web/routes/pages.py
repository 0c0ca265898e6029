"""The web app, and the routes that only it uses. They are no part of the public API, and change with the app."""

import asyncio
from typing import Annotated, Literal

from fastapi import APIRouter, Path, Query, Response
from fastapi.responses import HTMLResponse

from backtape.events.errors import NotFoundError
from backtape.projections.decisions import Outcome
from backtape.web.answers import Paging, answer
from backtape.web.pages import run_parts
from backtape.web.pages.form import form_choices, run_setup
from backtape.web.pages.site import site
from backtape.web.pages.sweep_view import sweep_view
from backtape.web.server import NAME_PATTERN, CurrentUser, OwnRun, TheServer

Number = Annotated[int | None, Query(ge=-(10**14), le=10**14)]
Text = Annotated[str, Query(max_length=100)]

_MEDIA_TYPES = {"js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}
_RUN = "/view/runs/{run_id}"

router = APIRouter(include_in_schema=False)


@router.get("/")
async def index() -> Response:
    return HTMLResponse((await asyncio.to_thread(site)).index)


@router.get("/static/{version}/{folder}/{name}")
async def static_file(version: str, folder: str, name: str) -> Response:
    content = site().files.get(f"{folder}/{name}")
    if content is None or version != site().version:
        raise NotFoundError("There is no such file. If Backtape was upgraded, reload the page.")
    headers = {"Cache-Control": "public, max-age=31536000, immutable"}
    return Response(content, headers=headers, media_type=_MEDIA_TYPES[name.rpartition(".")[2]])


@router.get("/view/ready")
async def ready(server: TheServer) -> Response:
    """Starts the two helpers that a run's page keeps busy, while the reader is still choosing a run."""
    await asyncio.gather(server.reading(run_parts.get_ready), server.reading(run_parts.get_ready))
    return answer({})


@router.get("/view/form")
async def form(server: TheServer, user: CurrentUser) -> Response:
    return answer(await server.reading(form_choices, server.workspace, user))


@router.get("/view/sweeps/{sweep_id}")
async def sweep(server: TheServer, user: CurrentUser, sweep_id: Annotated[str, Path(pattern=NAME_PATTERN)]) -> Response:
    return answer(await server.reading(sweep_view, user, sweep_id))


@router.get(f"{_RUN}/setup")
async def setup(server: TheServer, state: OwnRun, at: Number = None) -> Response:
    return answer(await server.reading(run_setup, server.workspace, state.run_id, at))


@router.get(f"{_RUN}/overview")
async def overview(server: TheServer, state: OwnRun) -> Response:
    return answer(await server.reading(run_parts.overview, state.run_id))


@router.get(f"{_RUN}/equity")
async def equity(server: TheServer, state: OwnRun, start: Number = None, end: Number = None) -> Response:
    return answer(await server.reading(run_parts.equity, state.run_id, start, end))


@router.get(f"{_RUN}/prices")
async def prices(
    server: TheServer, state: OwnRun, symbol: Text = "", start: Number = None, end: Number = None
) -> Response:
    return answer(await server.reading(run_parts.prices, state.run_id, symbol, start, end))


@router.get(f"{_RUN}/decisions")
async def decisions(
    server: TheServer, state: OwnRun, window: Paging, only: Outcome | None = None, around: Number = None
) -> Response:
    return answer(await server.reading(run_parts.decisions, state.run_id, only, around, window.offset, window.limit))


@router.get(f"{_RUN}/audit")
async def audit(
    server: TheServer, state: OwnRun, at: Number = None, order: Number = None, only: Outcome | None = None
) -> Response:
    return answer(await server.reading(run_parts.audit, state.run_id, at, order, only))


@router.get(f"{_RUN}/report.html")
async def report(server: TheServer, state: OwnRun) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{state.run_id}.html"'}
    return HTMLResponse(await server.reading(run_parts.report, state.run_id), headers=headers)


@router.get(f"{_RUN}/{{name}}")
async def rows(
    server: TheServer, state: OwnRun, name: Literal["trades", "signals"], window: Paging, sort: Text = ""
) -> Response:
    return answer(await server.reading(run_parts.rows, state.run_id, name, sort, window.offset, window.limit))
