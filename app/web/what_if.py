"""Going back over a run's decisions, in a helper: under other costs, or by making one again."""

from msgspec.structs import asdict

from backtape.events.control import RunState
from backtape.events.times import to_ms
from backtape.projections.changed_orders import ChangedOrder
from backtape.service.ask.questions import estimate_ask
from backtape.service.ask.record import asks_of
from backtape.service.ask.run import ask_run
from backtape.service.ask.times import check_times
from backtape.service.lifecycle.recost import recost_run
from backtape.service.lifecycle.setup import setup_after
from backtape.service.session import Session
from backtape.service.store.info import RunSummary
from backtape.service.store.reports import summarised
from backtape.service.store.skills import save_skill
from backtape.service.store.stored_run import read_run
from backtape.web.answers import Window, encoded
from backtape.web.bodies import Costs, Question
from backtape.web.costs import admit
from backtape.web.problems import blaming
from backtape.web.request_spec import check_setting, requested_settings
from backtape.web.workspace import Workspace


class RecostedRun(RunSummary, frozen=True, kw_only=True):
    """The new run, with the orders that fared otherwise than as recorded."""

    orders: list[ChangedOrder]


async def recost(session: Session, run_id: str, request: Costs) -> bytes:
    for key, value in request.settings.items():
        check_setting(key, value)
    with blaming("settings", request.settings):
        found = await recost_run(session, run_id, request.settings)
    return encoded(RecostedRun(**asdict(summarised(found.state, found.report.summary)), orders=found.orders))


async def ask(session: Session, workspace: Workspace, state: RunState, request: Question) -> bytes:
    bus, run_id = session.bus, state.run_id
    with blaming("at"):
        at, run = to_ms(request.at, "at"), await read_run(bus, run_id)
        await check_times(bus, run, [at])
    then = await setup_after(bus, run, [turn for turn in run.taken_turns if turn.at < at])
    settings = await requested_settings(bus, workspace, state.user, request, then.state.model, ())
    with blaming("agent" if request.agent else "skill" if request.skill else "settings", request.settings):
        estimate = await estimate_ask(session, run_id, [at], settings, request.times, workspace.root)
        await admit(bus, state.user, estimate, request.confirm)
        found = await ask_run(session, run_id, [at], settings, request.times, workspace.root)
    if request.skill is not None:
        await save_skill(bus, settings["agent.skill"], state.user)
    return encoded(found)


async def asks(session: Session, run_id: str, window: Window) -> bytes:
    return encoded(window.page(await asks_of(session, run_id)))
