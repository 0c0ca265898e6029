"""Backtests on the worker pool."""

from collections.abc import Iterable
from typing import overload

from backtape.adapters.specs import load_spec
from backtape.api.event_loop import in_session
from backtape.api.foreground import OnError, OnProgress, drive_blocking, listening
from backtape.api.lifecycle import Claim, Settings, queued, resuming
from backtape.api.result import Result, RunUnfinishedError
from backtape.api.run import SpecSource
from backtape.events.control import SETTLED, RunState
from backtape.events.names import checked_name
from backtape.pool.census import WorkerInfo, list_workers
from backtape.pool.early_launch import head_start
from backtape.pool.image import pin_image, read_image
from backtape.pool.settings import check_settings
from backtape.pool.submit import create_rerun, submit_run
from backtape.pool.wait import wait_for_runs
from backtape.service.lifecycle.consent import Consent, require_consent
from backtape.service.lifecycle.create import prepare
from backtape.service.session import Session
from backtape.service.store.info import RunInfo, info_of
from backtape.service.store.registry import read_state
from backtape.service.store.reports import read_report
from backtape.service.store.stored_run import read_run


def submit(spec: SpecSource, *, run_id: str | None = None, yes: Consent = False) -> RunInfo:
    """Queues a backtest and returns at once. If no worker could be started, it stays queued and `error` says why.

    `yes` accepts a model's estimated cost.
    """
    if run_id is not None:
        checked_name(run_id)
    loaded = load_spec(spec)
    with head_start(runs=1):
        prepared = prepare(loaded)
        if loaded.model is not None:
            from backtape.service.lifecycle.estimate import confirm_cost, estimate_run

            confirm_cost([in_session(lambda session: estimate_run(session.bus, prepared))], yes)
        return info_of(in_session(lambda session: submit_run(session, prepared, run_id)))


def submit_resume(run_id: str, settings: Settings | None = None, *, yes: Consent = False) -> RunInfo:
    """`resume`, on the worker pool."""
    return queued(resuming(run_id, settings, None, yes))


def submit_rerun(parent_id: str, *, run_id: str | None = None, yes: Consent = False) -> RunInfo:
    """`rerun`, on the worker pool."""
    return queued(rerunning(parent_id, run_id, yes))


def rerun(
    parent_id: str,
    *,
    run_id: str | None = None,
    yes: Consent = False,
    on_progress: OnProgress | None = None,
    on_error: OnError | None = None,
) -> Result:
    """A new run of another's stored ticks, agent and settings. A model is asked, and paid, anew."""
    return drive_blocking(rerunning(parent_id, run_id, yes), listening(on_progress, on_error)).completed()


def rerunning(parent_id: str, run_id: str | None, consent: Consent) -> Claim:
    async def agree(session: Session) -> None:
        await require_consent(session.bus, parent_id, consent)
        if (await read_state(session.bus, parent_id)).model is not None:
            from backtape.service.lifecycle.estimate import confirm_cost, estimate_rest

            confirm_cost([await estimate_rest(session.bus, await read_run(session.bus, parent_id))], consent)

    if run_id is not None:
        checked_name(run_id)
    in_session(agree)
    return lambda session, owner, _: create_rerun(session.bus, parent_id, run_id, owner)


@overload
def wait(runs: str | RunInfo, *, timeout: float | None = None) -> Result: ...  # type: ignore[overload-overlap]
@overload
def wait(runs: Iterable[str | RunInfo], *, timeout: float | None = None) -> list[Result]: ...
def wait(runs: str | RunInfo | Iterable[str | RunInfo], *, timeout: float | None = None) -> Result | list[Result]:
    """The result of one run, or of each of several, once all have ended. Meanwhile it restarts workers that die.

    Raises `RunUnfinishedError` for the first that did not complete. After `timeout` seconds it raises
    `TimeoutError`, and the runs go on.
    """
    if isinstance(runs, str | RunInfo):
        return wait([runs], timeout=timeout)[0]
    check_settings()
    run_ids = [run.run_id if isinstance(run, RunInfo) else run for run in runs]

    async def results(session: Session) -> list[Result]:
        states = await wait_for_runs(session, run_ids, timeout)
        if late := next((state for state in states if state.status not in SETTLED), None):
            raise TimeoutError(why_late(late))
        return [Result(*await read_report(session, run_id)) for run_id in run_ids]

    ended = in_session(results)
    for result in ended:
        if result.status != "complete":
            raise RunUnfinishedError(result._state, result)
    return ended


def why_late(state: RunState) -> str:
    return f"Run {state.run_id} is still {state.status}, and stays on the pool. {state.error or ''}".strip()


def workers() -> list[WorkerInfo]:
    """The live workers, oldest first."""
    return in_session(lambda session: list_workers(session.bus))


def worker_image(pin: str | None = None) -> str | None:
    """The image that new workers start from, after pinning `pin` if it is given. Live workers keep theirs."""

    async def pinned(session: Session) -> str | None:
        if pin is not None:
            await pin_image(session.bus, pin)
        return await read_image(session.bus)

    return in_session(pinned)
