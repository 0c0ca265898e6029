"""Putting a user's run on the queue, in a helper: anew, again, forked or resumed."""

from contextlib import AbstractAsyncContextManager, nullcontext

from msgspec.structs import replace

from backtape.events.control import RunState
from backtape.events.times import to_ms
from backtape.pool.capacity import wake
from backtape.pool.submit import check_can_travel, queue_rerun, queue_resume, submit_run, woken
from backtape.service.lifecycle.create import prepare, prepare_market
from backtape.service.lifecycle.estimate import estimate_rest
from backtape.service.lifecycle.fork import create_fork, estimate_fork, shared_history
from backtape.service.lifecycle.setup import setup_after
from backtape.service.session import Session
from backtape.service.store.registry import change_state, read_state
from backtape.service.store.skills import save_skill
from backtape.service.store.stored_run import read_run
from backtape.starter.demo import DEMO_LABELS, demo_spec
from backtape.web.bodies import Confirmation, Fork, NewRun, Resume
from backtape.web.catalog import Catalog
from backtape.web.costs import Quote, admit, quote
from backtape.web.edited_run import Draft, edited_run
from backtape.web.problems import blaming
from backtape.web.request_spec import check_cap, requested_settings, requested_spec
from backtape.web.workspace import Workspace


async def estimate(session: Session, workspace: Workspace, user: str, request: NewRun) -> Quote:
    async with _keeping_origin(session, request):
        draft = await _draft(session, workspace, user, request)
        cap_usd = model.max_usd if (model := draft.prepared.spec.model) else None
        with blaming("skill"):
            return await quote(session.bus, user, await draft.estimate(session.bus), cap_usd)


async def create(session: Session, workspace: Workspace, user: str, request: NewRun) -> RunState:
    bus = session.bus
    async with _keeping_origin(session, request):
        draft = await _draft(session, workspace, user, request)
        if (model := draft.prepared.spec.model) is not None:
            with blaming("skill"):
                await admit(bus, user, await draft.estimate(bus), request.confirm, model.max_usd)
        check_can_travel(draft.prepared)
        labels = {"edited_from": request.from_run, "name": request.name}
        state = await draft.store(bus, user, {key: text for key, text in labels.items() if text})
    return await woken(session, state)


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
            check_cap(request.max_usd, Catalog(workspace).as_configured(state.model), "max_usd")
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
    async with bus.content.pinned():
        with blaming("at"):
            parent = await read_run(bus, state.run_id)
            before = await setup_after(bus, parent, shared_history(parent, at)[1])
        settings = await requested_settings(bus, workspace, state.user, request, before.state.model, ())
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


def _keeping_origin(session: Session, request: NewRun) -> AbstractAsyncContextManager[None]:
    """The ticks and code of the run that it begins from must outlast that run's removal meanwhile."""
    return nullcontext() if request.from_run is None else session.bus.content.pinned()


async def _draft(session: Session, workspace: Workspace, user: str, request: NewRun) -> Draft:
    if request.from_run is not None:
        return await edited_run(session.bus, workspace, user, request.from_run, request)
    spec = await requested_spec(session.bus, workspace, user, request)
    with blaming("config_path" if request.config_path else "bars", request.settings):
        market = prepare_market(spec.market)
    with blaming("agent" if request.agent else "skill" if request.skill else "config_path", request.settings):
        return Draft(prepare(spec, market))
