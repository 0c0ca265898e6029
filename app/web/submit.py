"""Putting a user's run on the queue, in a helper: anew, again, forked or resumed."""

from msgspec.structs import replace

from backtape.events.control import RunState
from backtape.events.model import ModelSpec
from backtape.events.times import to_ms
from backtape.pool.capacity import wake
from backtape.pool.submit import queue_rerun, queue_resume, submit_run
from backtape.service.lifecycle.create import Prepared, prepare, prepare_market
from backtape.service.lifecycle.estimate import estimate_rest, estimate_run
from backtape.service.lifecycle.fork import create_fork, estimate_fork, shared_history
from backtape.service.session import Session
from backtape.service.store.registry import change_state, read_state
from backtape.service.store.skills import save_skill
from backtape.service.store.stored_run import read_run
from backtape.starter.demo import DEMO_LABELS, demo_spec
from backtape.web.bodies import Confirmation, Fork, NewRun, Resume
from backtape.web.catalog import Catalog
from backtape.web.costs import Quote, admit, quote
from backtape.web.problems import blaming
from backtape.web.request_spec import check_cap, requested_settings, requested_spec
from backtape.web.workspace import Workspace


async def estimate(session: Session, workspace: Workspace, user: str, request: NewRun) -> Quote:
    prepared = await _prepared(session, workspace, user, request)
    with blaming("skill"):
        return await quote(session.bus, user, await estimate_run(session.bus, prepared))


async def create(session: Session, workspace: Workspace, user: str, request: NewRun) -> RunState:
    prepared = await _prepared(session, workspace, user, request)
    if prepared.spec.model is not None:
        with blaming("skill"):
            await admit(session.bus, user, await estimate_run(session.bus, prepared), request.confirm)
    return await submit_run(session, prepared, user=user, labels={"name": request.name} if request.name else {})


async def create_demo(session: Session, user: str) -> RunState:
    return await submit_run(session, prepare(demo_spec()), user=user, labels=DEMO_LABELS)


async def rerun(session: Session, state: RunState, request: Confirmation) -> RunState:
    bus = session.bus
    if state.model is not None:
        await admit(bus, state.user, await estimate_rest(bus, await read_run(bus, state.run_id)), request.confirm)
    with blaming("run_id"):
        return await queue_rerun(session, state.run_id)


async def resume(session: Session, workspace: Workspace, state: RunState, request: Resume) -> RunState:
    bus = session.bus
    if state.model is not None:
        if request.max_usd is not None:
            check_cap(request.max_usd, _as_configured(workspace, state.model), "max_usd")
        run = await read_run(bus, state.run_id)
        await admit(bus, state.user, await estimate_rest(bus, run, after=run.through_at), request.confirm)
    with blaming("run_id" if request.max_usd is None else "max_usd"):
        return await queue_resume(
            session, state.run_id, None if request.max_usd is None else {"model.max_usd": request.max_usd}
        )


async def fork(session: Session, workspace: Workspace, state: RunState, request: Fork) -> RunState:
    bus = session.bus
    with blaming("at"):
        at = to_ms(request.at, "at")
    settings = await requested_settings(bus, workspace, state.user, request, state.model, ())
    async with bus.content.pinned():
        with blaming("at"):
            shared_history(await read_run(bus, state.run_id), at)
        with blaming("agent" if request.agent else "skill" if request.skill else "settings", request.settings):
            estimated = await estimate_fork(bus, state.run_id, at, settings, workspace.root)
            if estimated.model is not None:
                await admit(bus, state.user, estimated, request.confirm)
        with blaming("at"):
            forked = await create_fork(bus, state.run_id, at, settings, None, None, workspace.root)
    if request.skill is not None:
        await save_skill(bus, settings["agent.skill"], state.user)
    if name := request.name:
        await change_state(bus, forked.run_id, lambda now: replace(now, labels=now.labels | {"name": name}))
    await wake(session)
    return await read_state(bus, forked.run_id)


async def _prepared(session: Session, workspace: Workspace, user: str, request: NewRun) -> Prepared:
    spec = await requested_spec(session.bus, workspace, user, request)
    with blaming("config_path" if request.config_path else "bars", request.settings):
        market = prepare_market(spec.market)
    with blaming("agent" if request.agent else "skill" if request.skill else "config_path", request.settings):
        return prepare(spec, market)


def _as_configured(workspace: Workspace, model: ModelSpec) -> ModelSpec:
    """The owner's present definition of a run's model, whose cap may have been raised since."""
    same = [each for each in Catalog(workspace).definitions(model.title) if each.base_url == model.base_url]
    return same[0] if len(same) == 1 else model
