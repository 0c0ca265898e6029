"""Runs a run that this process has claimed, and records how it ended."""

import asyncio
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import structlog

from backtape.adapters.logs import get_logger
from backtape.adapters.processes import now_ms
from backtape.engine.journal import DivergenceError
from backtape.engine.recording import RunPausedError
from backtape.events.control import Owner, RunState
from backtape.events.errors import BacktapeError, BusError, DamageError, FencedError
from backtape.projections.report import Report
from backtape.service.runner.attempt import Attempt, RunOptions
from backtape.service.runner.committer import Progress
from backtape.service.runner.heartbeat import Pulse
from backtape.service.runner.profile import Profile
from backtape.service.session import Session
from backtape.service.store.copies import copy_if_paid
from backtape.service.store.registry import fenced, record_damage, update_as_owner
from backtape.service.store.reports import save_report
from backtape.service.store.stored_run import read_plan, read_run

NOT_DETERMINISTIC = (
    "The agent does not repeat itself. The usual causes are reading the clock (use ctx.now), unseeded randomness "
    "(use ctx.random), relying on a set's order, and outside calls that do not go through ctx.record."
)
_SALVAGE = "To keep the history and go on with a fresh agent, fork the run with another agent.seed."
_MAX_ATTEMPTS = 5


@dataclass(frozen=True)
class Outcome:
    state: RunState
    report: Report | None  # when the run completed here


async def execute(session: Session, claimed: RunState, options: RunOptions | None = None) -> Outcome:
    """Takes the state that a claim returned. Failures end in the state; only being fenced off is raised."""
    assert claimed.owner is not None
    options = options or RunOptions()
    context = {"run_id": claimed.run_id} | ({"model": claimed.model.title} if claimed.model else {})
    with structlog.contextvars.bound_contextvars(**context), (options.profile or Profile()).timing("bus"):
        return await _Execution(session, claimed, claimed.owner, options).run()


class _Execution:
    def __init__(self, session: Session, claimed: RunState, owner: Owner, options: RunOptions) -> None:
        self._session = session
        self._claimed = claimed
        self._owner = owner
        self._options = options
        self._attempt: Attempt | None = None
        self._pulse = Pulse(session.url, claimed.run_id, owner, options.halt, self._progress, self._on_beat)

    async def run(self) -> Outcome:
        with self._pulse:
            try:
                if report := await self._play():
                    return Outcome(await self._settle("complete", None), report)
                if self._options.halt.reason == "fenced":
                    raise fenced(self._claimed.run_id)
                return await self._end(self._options.halt.reason or "cancelled", None)
            except FencedError:
                raise
            except RunPausedError as error:
                return await self._end("paused", str(error))
            except DivergenceError as error:
                return await self._end("error", f"{error} {NOT_DETERMINISTIC} {_SALVAGE}")
            except DamageError as error:
                await record_damage(self._session.bus, self._claimed, error)
                return await self._end("error", str(error))
            except BacktapeError as error:
                return await self._end("error", str(error))
            except (asyncio.CancelledError, KeyboardInterrupt):
                await self._end("cancelled", None)
                raise
            except Exception as error:
                get_logger().exception("run_crashed")
                return await self._end("error", f"Backtape itself failed, with {type(error).__name__}: {error}")

    async def _play(self) -> Report | None:
        bus, options = self._session.bus, self._options
        for attempts in range(1, _MAX_ATTEMPTS + 1):
            run = await read_run(bus, self._claimed.run_id)
            if run.plan.live is not None and not run.events:
                assert options.live is not None
                await options.live().await_first_tick(self._session, run, self._owner, options.halt)
                if options.halt.reason:
                    return None
                run = await read_run(bus, self._claimed.run_id)
            self._attempt = attempt = Attempt(self._session, run, self._owner, options)
            try:
                if not await attempt.play():
                    return None
                break
            except FencedError:
                # The writer that this one replaced may have got a last commit in. If the run is still ours, go again.
                await update_as_owner(bus, self._claimed.run_id, self._owner)
                if attempts == _MAX_ATTEMPTS:
                    raise
                options = replace(options, agent=None)
        state = await self._update(status="computing_metrics")
        plan = run.plan if state.plan == run.state.plan else await read_plan(bus, state)  # a feed adds warnings
        report = attempt.report(plan.warnings)
        with (options.profile or Profile()).timing("projections"):
            await save_report(self._session, state, report, options.cache_curve)
        return report

    async def _end(self, status: str, error: str | None) -> Outcome:
        try:
            return Outcome(await self._settle(status, error), None)
        except BusError as unrecorded:
            # With the bus full or gone, others will see that the owner has ended. The caller can be told why.
            known = self._progress() | {"status": "error", "error": error or str(unrecorded), "owner": None}
            return Outcome(msgspec.structs.replace(self._claimed, **known), None)

    async def _settle(self, status: str, error: str | None) -> RunState:
        """The copy is made first, so that it is there once anyone sees the run end, and `rm` cannot come between."""
        if self._claimed.model is not None and status != "queued" and self._attempt is not None:
            ending = {"status": status, "error": error, "owner": None, "at": now_ms(), "finished_at": now_ms()}
            await copy_if_paid(self._session.bus, self._claimed.run_id, self._owner, self._progress() | ending)
        return await self._update(status=status, error=error)

    async def _update(self, **changes: Any) -> RunState:
        return await update_as_owner(
            self._session.bus, self._claimed.run_id, self._owner, **self._progress(), **changes
        )

    def _progress(self) -> Progress:
        return self._attempt.progress if self._attempt else {}

    def _on_beat(self) -> None:
        if attempt := self._attempt:
            attempt.stop_requested |= self._pulse.stop_requested
            attempt.on_beat()
