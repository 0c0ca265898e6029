"""What a run gave: its figures, curve, tables and decisions. Times in them are UTC epoch milliseconds."""

from collections.abc import AsyncIterator
from tempfile import NamedTemporaryFile
from typing import IO, Annotated

from fastapi import APIRouter, Depends, Path, Query, Response
from fastapi.responses import FileResponse

from backtape.events.run import Decision, DecisionFailed, Fill
from backtape.events.times import to_ms
from backtape.projections.books import Trade
from backtape.projections.luck import Luck
from backtape.projections.signals import SignalRecord
from backtape.projections.snapshot import Snapshot
from backtape.service.ask.record import Ask
from backtape.service.diff import Diff
from backtape.web import run_views, what_if
from backtape.web.answers import Page, Paging, answer, documented
from backtape.web.problems import blaming, invalid
from backtape.web.run_views import EquityPoint, RunMetrics
from backtape.web.server import NAME_PATTERN, OwnRun, TheServer

Time = Annotated[str | None, Query(max_length=40, description="ISO 8601, or epoch milliseconds.")]

router = APIRouter(prefix="/runs/{run_id}", tags=["results of a run"])


async def _scratch_file() -> AsyncIterator[IO[bytes]]:
    """Removed once the answer has been sent, or has failed."""
    with NamedTemporaryFile(prefix="backtape-export-") as file:
        yield file


@router.get("/metrics", responses={200: documented(RunMetrics)})
async def read_metrics(server: TheServer, state: OwnRun) -> Response:
    """The figures of the ticks done so far. Look at `status` before taking them for a whole run's."""
    return answer(await server.reading(run_views.metrics, state.run_id))


@router.get("/equity", responses={200: documented(Page[EquityPoint])})
async def read_equity(
    server: TheServer, state: OwnRun, window: Paging, start: Time = None, end: Time = None
) -> Response:
    """Equity at each tick's close, from `start` to `end` inclusive."""
    return answer(await server.reading(run_views.equity, state.run_id, _ms(start, "start"), _ms(end, "end"), window))


@router.get("/trades", responses={200: documented(Page[Trade])})
async def list_trades(server: TheServer, state: OwnRun, window: Paging) -> Response:
    return answer(await server.reading(run_views.table, state.run_id, "trades", window))


@router.get("/fills", responses={200: documented(Page[Fill])})
async def list_fills(server: TheServer, state: OwnRun, window: Paging) -> Response:
    return answer(await server.reading(run_views.table, state.run_id, "fills", window))


@router.get("/signals", responses={200: documented(Page[SignalRecord])})
async def list_signals(server: TheServer, state: OwnRun, window: Paging) -> Response:
    return answer(await server.reading(run_views.table, state.run_id, "signals", window))


@router.get("/snapshots", responses={200: documented(Page[Decision | DecisionFailed])})
async def list_snapshots(server: TheServer, state: OwnRun, window: Paging) -> Response:
    """The decisions at which the agent acted, spoke or failed. `/snapshot?at=` has any tick in full."""
    return answer(await server.reading(run_views.decisions, state.run_id, window))


@router.get("/snapshot", responses={200: documented(Snapshot)})
async def read_snapshot(
    server: TheServer,
    state: OwnRun,
    at: Time = None,
    fill: Annotated[int | None, Query(ge=1, le=2**53, description="A fill's `seq`.")] = None,
    order: Annotated[int | None, Query(ge=0, le=2**53, description="An order's id.")] = None,
) -> Response:
    """What the agent saw, held, said and got, at the last tick up to `at`, or behind a fill or an order."""
    if [at, fill, order].count(None) != 2:
        raise invalid("at", "Name the decision by exactly one of at, fill and order.")
    return answer(await server.reading(run_views.snapshot, state.run_id, _ms(at, "at"), fill, order))


@router.get("/diff/{other_id}", responses={200: documented(Diff)})
async def diff_runs(server: TheServer, state: OwnRun, other_id: Annotated[str, Path(pattern=NAME_PATTERN)]) -> Response:
    """Two of your runs: their settings, first differing decision and metrics."""
    other = await server.own_run(state.user, other_id, "other_id")
    return answer(await server.reading(run_views.diff, state.run_id, other.run_id))


@router.get("/luck", responses={200: documented(Luck)})
async def read_luck(server: TheServer, state: OwnRun) -> Response:
    """The share of shifts in time of its exposure that do as well. Of an unfinished run, as far as it has got."""
    return answer(await server.reading(run_views.luck, state.run_id))


@router.get("/asks", responses={200: documented(Page[Ask])})
async def list_asks(server: TheServer, state: OwnRun, window: Paging) -> Response:
    """The decisions that were made again, oldest first."""
    return answer(await server.reading(what_if.asks, state.run_id, window))


@router.get("/export", response_class=Response, responses={200: {"content": {"application/octet-stream": {}}}})
async def export_run(server: TheServer, state: OwnRun, file: Annotated[IO[bytes], Depends(_scratch_file)]) -> Response:
    """The run as one file, which `backtape import` reads."""
    await server.reading(run_views.export, state.run_id, file.name)
    return FileResponse(file.name, media_type="application/octet-stream", filename=f"{state.run_id}.backtape")


def _ms(text: str | None, field: str) -> int | None:
    with blaming(field):
        return None if text is None else to_ms(text, field)
