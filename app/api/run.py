"""Starting a backtest."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from backtape.adapters.model.keys import check_keys
from backtape.adapters.specs import load_spec, with_settings
from backtape.api.event_loop import in_session
from backtape.api.foreground import OnError, OnProgress, Start, drive, drive_blocking, listening
from backtape.api.result import Result
from backtape.events.control import Owner, RunState
from backtape.events.errors import InputError, NotFoundError
from backtape.events.names import checked_name
from backtape.events.spec import Spec
from backtape.service.lifecycle.consent import Consent
from backtape.service.lifecycle.create import prepare, store_run
from backtape.service.lifecycle.estimate import confirm_cost, estimate_run
from backtape.service.lifecycle.remove import remove_run
from backtape.service.runner.attempt import RunOptions
from backtape.service.runner.timings import OnProfile
from backtape.service.session import Session, open_session

SpecSource = str | os.PathLike[str] | Spec | Mapping[str, Any]


def run(
    spec: SpecSource,
    *,
    run_id: str | None = None,
    yes: bool = False,
    on_progress: OnProgress | None = None,
    on_error: OnError | None = None,
    profile: bool = False,
    on_profile: OnProfile | None = None,
    settings: Mapping[str, Any] | None = None,
    replace: bool = False,
) -> Result:
    """Backtests a spec: the path of a TOML file, a `Spec` or a dict. Raises `RunUnfinishedError` if it ends early.

    `yes` accepts a model's estimated cost. `on_progress` gets the ticks done and in all.
    `on_error` gets each failed decision, and `on_profile` the `Timing` of each tick and each signal.
    `settings` change the spec, like {"broker.taker_bps": 3}. `replace` removes an earlier run of this `run_id`.
    """
    start = new_run(spec, run_id, yes, settings=settings, replace=replace)
    return drive_blocking(start, listening(on_progress, on_error, profile, on_profile)).completed()


async def run_async(
    spec: SpecSource,
    *,
    run_id: str | None = None,
    yes: bool = False,
    on_progress: OnProgress | None = None,
    on_error: OnError | None = None,
    profile: bool = False,
    on_profile: OnProfile | None = None,
    settings: Mapping[str, Any] | None = None,
    replace: bool = False,
) -> Result:
    """`run` on the caller's event loop, for an agent that uses connections opened there."""
    start = new_run(spec, run_id, yes, settings=settings, replace=replace)
    async with open_session() as session:
        return (await drive(session, start, listening(on_progress, on_error, profile, on_profile))).completed()


def new_run(
    spec: SpecSource,
    run_id: str | None,
    consent: Consent,
    labels: Mapping[str, str] | None = None,
    settings: Mapping[str, Any] | None = None,
    replace: bool = False,
) -> Start:
    """Reads and checks all of the input now, so that a mistake is found before any server is started."""
    if run_id is not None:
        checked_name(run_id)
    elif replace:
        raise InputError("--replace needs the id of the run to replace. Add --id NAME.")
    prepared = prepare(with_settings(load_spec(spec), settings) if settings else load_spec(spec))
    if prepared.spec.model is not None:
        check_keys(prepared.spec.model)
        confirm_cost([in_session(lambda session: estimate_run(session.bus, prepared))], consent)

    async def start(session: Session, owner: Owner, options: RunOptions) -> RunState:
        options.agent, options.replayer = prepared.agent.instance, prepared.market.replayer
        if replace and run_id is not None:
            with suppress(NotFoundError):
                await remove_run(session, run_id)
        return await store_run(session.bus, prepared, run_id, owner, labels=labels)

    return start
