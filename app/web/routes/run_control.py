"""Starting runs and steering them. They all run on the worker pool."""

from typing import Any

from fastapi import APIRouter, Response

from backtape.adapters.logs import get_logger
from backtape.events.control import SETTLED, RunState
from backtape.events.errors import ConflictError
from backtape.service.ask.record import Ask
from backtape.service.lifecycle.replay import Check
from backtape.service.spend.budgets import Budget, read_budget
from backtape.service.store.info import RunInfo, info_of
from backtape.service.store.registry import request_cancel
from backtape.web import run_views, submit, what_if
from backtape.web.answers import answer, documented
from backtape.web.bodies import Confirmation, Costs, Fork, NewRun, Question, Replay, Resume
from backtape.web.costs import Quote
from backtape.web.problems import RefusalError
from backtape.web.server import CurrentUser, OwnRun, Server, TheServer

_ACCEPTED: dict[int | str, dict[str, Any]] = {202: documented(RunInfo, "Accepted")}

router = APIRouter(tags=["runs"])


@router.post("/runs/estimate", responses={200: documented(Quote)})
async def estimate_run(body: NewRun, server: TheServer, user: CurrentUser) -> Response:
    """Checks all that creating the run would, and says what it would cost. No model is called."""
    await _check_origin(body, server, user)
    return answer(await server.starting(submit.estimate, server.workspace, user, body))


@router.post("/runs", status_code=202, responses=_ACCEPTED)
async def create_run(body: NewRun, server: TheServer, user: CurrentUser) -> Response:
    """Over $5 it needs `confirm`, or gets 409. With the daily budget spent it gets 402."""
    await _check_origin(body, server, user)
    async with server.queue_limit.place_for(user):
        return _queued(await server.starting(submit.create, server.workspace, user, body))


@router.post("/runs/demo", status_code=202, responses=_ACCEPTED)
async def create_demo(server: TheServer, user: CurrentUser) -> Response:
    """A moving-average cross on a synthetic market. It needs no file and costs nothing."""
    async with server.queue_limit.place_for(user):
        return _queued(await server.starting(submit.create_demo, user))


@router.post("/runs/{run_id}/cancel", status_code=202, responses=_ACCEPTED)
async def cancel_run(server: TheServer, state: OwnRun) -> Response:
    """What it has done is kept, and it can be resumed."""
    return _accepted(await request_cancel(server.bus, state.run_id))


@router.post("/runs/{run_id}/resume", status_code=202, responses=_ACCEPTED)
async def resume_run(server: TheServer, state: OwnRun, body: Resume | None = None) -> Response:
    """Goes on with a run that was cancelled or paused, or that failed."""
    _refuse_imported(state)
    if state.status not in SETTLED or state.status == "complete":
        raise ConflictError(f"Run {state.run_id} is {state.status}, so there is nothing to resume.")
    async with server.queue_limit.place_for(state.user):
        return _queued(await server.starting(submit.resume, server.workspace, state, body or Resume()))


@router.post("/runs/{run_id}/rerun", status_code=202, responses=_ACCEPTED)
async def rerun_run(server: TheServer, state: OwnRun, body: Confirmation | None = None) -> Response:
    """A new run of the same stored ticks, agent and settings. A model is asked, and paid, anew."""
    _refuse_imported(state)
    async with server.queue_limit.place_for(state.user):
        return _queued(await server.starting(submit.rerun, state, body or Confirmation()))


@router.post("/runs/{run_id}/fork", status_code=202, responses=_ACCEPTED)
async def fork_run(body: Fork, server: TheServer, state: OwnRun) -> Response:
    """A new run that shares this one's history up to `at`, and then has the changes."""
    _refuse_imported(state)
    async with server.queue_limit.place_for(state.user):
        return _queued(await server.starting(submit.fork, server.workspace, state, body))


@router.post("/runs/{run_id}/recost", status_code=201, responses={201: documented(what_if.RecostedRun, "Played")})
async def recost_run(body: Costs, server: TheServer, state: OwnRun) -> Response:
    """The recorded decisions under other keys of `[broker]`, as a new run. No agent runs, and no model is called."""
    return answer(await server.starting(what_if.recost, state.run_id, body), 201)


@router.post("/runs/{run_id}/ask", responses={200: documented(Ask)})
async def ask_again(body: Question, server: TheServer, state: OwnRun) -> Response:
    """Makes one decision again from its recorded state, and waits for the answers. It spends as a new run does."""
    _refuse_imported(state)
    return answer(await server.asking(what_if.ask, server.workspace, state, body))


@router.post("/runs/{run_id}/replay", responses={200: documented(Check)})
async def replay_run(server: TheServer, state: OwnRun, body: Replay | None = None) -> Response:
    """Derives the log again and compares every byte. A difference is a 200 whose `ok` is false."""
    with_agent = body is not None and body.agent
    if with_agent:
        _refuse_imported(state)
    return answer(await server.starting(run_views.replay, state.run_id, with_agent))


@router.get("/budget", responses={200: documented(Budget)})
async def read_daily_budget(server: TheServer, user: CurrentUser) -> Response:
    """What you may still spend on models today."""
    return answer(await read_budget(server.bus, user))


async def _check_origin(body: NewRun, server: Server, user: str) -> None:
    if body.from_run is not None:
        _refuse_imported(await server.own_run(user, body.from_run, "from_run"))


def _refuse_imported(state: RunState) -> None:
    if state.imported:
        detail = f"Run {state.run_id} was imported. Only the command line runs its agent's code, and asks first."
        raise RefusalError(409, "imported", detail, "run_id")


def _queued(state: RunState) -> Response:
    get_logger().info("run_queued", run_id=state.run_id, model=state.model and state.model.title)
    return _accepted(state)


def _accepted(state: RunState) -> Response:
    return answer(info_of(state), 202, {"Location": f"/runs/{state.run_id}"})
