"""Taking a stored run further: resuming, extending and forking it, and comparing two."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any

import msgspec

from backtape.adapters.logs import get_logger
from backtape.adapters.specs import load_spec, with_settings
from backtape.api.event_loop import in_session
from backtape.api.foreground import OnError, OnProgress, drive_blocking, listening
from backtape.api.result import Result
from backtape.api.run import SpecSource
from backtape.engine.journal import differences
from backtape.events.control import Owner, Plan, RunState
from backtape.events.errors import InputError
from backtape.events.names import checked_name
from backtape.events.spec import Spec
from backtape.events.times import Moment, to_ms
from backtape.pool.settings import check_settings
from backtape.pool.submit import require_not_driven, woken
from backtape.service.diff import Diff, diff_runs
from backtape.service.lifecycle.consent import Consent, require_consent
from backtape.service.lifecycle.create import account_specs
from backtape.service.lifecycle.estimate import confirm_cost
from backtape.service.lifecycle.fork import create_fork, estimate_fork
from backtape.service.lifecycle.resume import claim_to_extend, claim_to_resume, estimate_extension, require_stored_agent
from backtape.service.runner.attempt import RunOptions
from backtape.service.session import Session
from backtape.service.store.damage import read_checked
from backtape.service.store.info import RunInfo, info_of
from backtape.service.store.registry import read_state
from backtape.service.store.stored_run import read_plan

Settings = Mapping[str, Any]
# A `Start` that also takes no owner, and then queues the run.
Claim = Callable[[Session, Owner | None, RunOptions], Awaitable[RunState]]


def resume(
    run_id: str,
    settings: Settings | None = None,
    *,
    agent: object | None = None,
    yes: Consent = False,
    on_progress: OnProgress | None = None,
    on_error: OnError | None = None,
) -> Result:
    """Continues a run that was killed, cancelled, paused or failed, to the digest of one that never stopped.

    `settings` may change a model's address, key and budget, as {"model.max_usd": 10} does. `agent` is a fresh one, for
    a run whose code could not be stored. `yes` agrees to run an imported run's code.
    """
    return drive_blocking(resuming(run_id, settings, agent, yes), listening(on_progress, on_error)).completed()


def extend(
    run_id: str,
    spec: SpecSource,
    settings: Settings | None = None,
    *,
    agent: object | None = None,
    yes: Consent = False,
    on_progress: OnProgress | None = None,
    on_error: OnError | None = None,
) -> Result:
    """Takes a complete run on over the newer ticks of the spec's market. All else stays as it is logged.

    `yes` agrees to run an imported run's code, and accepts a model's estimated cost.
    """
    return drive_blocking(extending(run_id, spec, settings, agent, yes), listening(on_progress, on_error)).completed()


def fork(
    parent_id: str,
    at: Moment,
    settings: Settings | None = None,
    *,
    run_id: str | None = None,
    agent: object | None = None,
    yes: Consent = False,
    on_progress: OnProgress | None = None,
    on_error: OnError | None = None,
) -> Result:
    """A new run with the parent's history up to and including `at`, and after it `settings`, given by dotted key.

    `yes` agrees to run an imported run's code, and accepts a model's estimated cost.
    """
    claim = forking(parent_id, at, settings, run_id, agent, yes)
    return drive_blocking(claim, listening(on_progress, on_error)).completed()


def submit_extend(run_id: str, spec: SpecSource, settings: Settings | None = None, *, yes: Consent = False) -> RunInfo:
    """`extend`, on the worker pool."""
    return queued(extending(run_id, spec, settings, None, yes))


def submit_fork(
    parent_id: str, at: Moment, settings: Settings | None = None, *, run_id: str | None = None, yes: Consent = False
) -> RunInfo:
    """`fork`, on the worker pool."""
    return queued(forking(parent_id, at, settings, run_id, None, yes))


def diff(a: str, b: str) -> Diff:
    """Two runs' spec changes, first differing decision and metrics."""
    return in_session(lambda session: diff_runs(session, a, b))


def queued(claim: Claim) -> RunInfo:
    check_settings()

    async def queue(session: Session) -> RunInfo:
        return info_of(await woken(session, await claim(session, None, RunOptions())))

    return in_session(queue)


def resuming(run_id: str, settings: Settings | None, agent: object | None, consent: Consent) -> Claim:
    in_session(lambda session: read_checked(session.bus, run_id))  # refuses a damaged run, complete or not
    is_complete = in_session(lambda session: read_state(session.bus, run_id)).status == "complete"
    if agent is None and not is_complete:
        _clear_stored_agent(run_id, consent)

    async def claim(session: Session, owner: Owner | None, options: RunOptions) -> RunState:
        options.agent = agent
        if owner is None:
            await require_not_driven(session.bus, run_id)
        return await claim_to_resume(session.bus, run_id, owner, settings)

    return claim


def extending(
    run_id: str, spec: SpecSource, settings: Settings | None, agent: object | None, consent: Consent
) -> Claim:
    for key in settings or ():
        if not key.startswith("market."):
            raise InputError(f"Extending cannot change {key}, only which data is read. To change it, fork the run.")
    loaded = with_settings(load_spec(spec), settings) if settings else load_spec(spec)
    if agent is None:
        _clear_stored_agent(run_id, consent)
    if consent is not True and _has_model(run_id):
        confirm_cost([in_session(lambda session: estimate_extension(session.bus, run_id, loaded.market))], consent)

    async def claim(session: Session, owner: Owner | None, options: RunOptions) -> RunState:
        options.agent = agent
        if owner is None:
            await require_not_driven(session.bus, run_id)
        state = await claim_to_extend(session.bus, run_id, loaded.market, owner)
        if ignored := _ignored_changes(loaded, await read_plan(session.bus, state)):
            get_logger().warning("The run keeps its logged settings, not the spec's.", keys=ignored)
        return state

    return claim


def forking(
    parent_id: str, at: Moment, settings: Settings | None, run_id: str | None, agent: object | None, consent: Consent
) -> Claim:
    at_ms, changes = to_ms(at, "at"), dict(settings or {})
    if run_id is not None:
        checked_name(run_id)
    # Even a fresh agent is no escape: new parameters are checked by building the stored one.
    in_session(lambda session: require_consent(session.bus, parent_id, consent))
    if consent is not True and (_has_model(parent_id) or any(key.startswith("model") for key in changes)):
        confirm_cost([in_session(lambda session: estimate_fork(session.bus, parent_id, at_ms, changes))], consent)

    async def claim(session: Session, owner: Owner | None, options: RunOptions) -> RunState:
        options.agent = agent
        return await create_fork(
            session.bus, parent_id, at_ms, changes, run_id, owner, options=options if owner else None
        )

    return claim


def _has_model(run_id: str) -> bool:
    return in_session(lambda session: read_state(session.bus, run_id)).model is not None


def _clear_stored_agent(run_id: str, consent: Consent) -> None:
    """In a session of its own, so that Ctrl-C at the question is not taken for a cancel."""

    async def check(session: Session) -> None:
        await require_stored_agent(session.bus, await read_state(session.bus, run_id))
        await require_consent(session.bus, run_id, consent)

    in_session(check)


def _ignored_changes(spec: Spec, plan: Plan) -> list[str]:
    """Where a whole spec, which has an agent, differs from the one that the run began with."""
    if spec.agent.python is None and spec.agent.skill is None:
        return []
    logged = account_specs(plan.config) | {"agent": {"params": plan.config.agent.params}}
    given = {"broker": spec.broker, "risk": spec.risk, "signals": spec.signals, "agent": {"params": spec.agent.params}}
    return [key for key, _, _ in differences(msgspec.to_builtins(given), msgspec.to_builtins(logged))]
