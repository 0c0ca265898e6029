"""Driving a run in this process, whichever way it begins: anew, resumed, forked or extended."""

import signal
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from backtape.api.event_loop import in_session
from backtape.api.result import Result, RunUnfinishedError
from backtape.events.base import Event
from backtape.events.control import Owner, RunState
from backtape.events.errors import BusError, DamageError
from backtape.events.run import DecisionFailed
from backtape.live import live_source
from backtape.service.runner.attempt import RunOptions
from backtape.service.runner.execute import execute
from backtape.service.runner.halt import halting_on
from backtape.service.runner.profile import Profile
from backtape.service.runner.timings import OnProfile
from backtape.service.session import Session
from backtape.service.store.registry import new_owner
from backtape.service.store.reports import read_report

# Creates or claims the run for the owner. It may add to the options.
Start = Callable[[Session, Owner, RunOptions], Awaitable[RunState]]
OnProgress = Callable[[int, int], None]
OnError = Callable[[DecisionFailed], None]


@dataclass(frozen=True, repr=False)
class Ending:
    state: RunState
    result: Result | None  # None when the log cannot be read; the state's error says why
    agent_error: BaseException | None = None

    def completed(self) -> Result:
        """Partial figures must not pass for a whole run's, so they come only inside an exception."""
        if self.state.status != "complete" or self.result is None:
            raise RunUnfinishedError(self.state, self.result) from self.agent_error
        return self.result


def listening(
    on_progress: OnProgress | None = None,
    on_error: OnError | None = None,
    profile: bool = False,
    on_profile: OnProfile | None = None,
) -> RunOptions:
    async def report_failures(events: Sequence[Event]) -> None:
        for event in events:
            if on_error and isinstance(event, DecisionFailed):
                on_error(event)

    on_events = report_failures if on_error else None
    return RunOptions(
        on_progress=on_progress,
        on_events=on_events,
        profile=Profile() if profile or on_profile else None,
        on_profile=on_profile,
    )


async def drive(session: Session, start: Start, options: RunOptions) -> Ending:
    with (options.profile or Profile()).timing("bus"):
        state, report = await start(session, new_owner(), options), None
    if state.status != "complete":
        options.live = live_source
        outcome = await execute(session, state, options)
        state, report = outcome.state, outcome.report
    if report is None:
        with suppress(*((BusError, DamageError) if state.error else ())):
            _, report = await read_report(session, state.run_id)
    if report is None:
        return Ending(state, None)
    signals = len(report.tables.signals)
    profile = options.profile.breakdown(state.ticks_done, signals) if options.profile else None
    return Ending(state, Result(state, report, profile), options.agent_error)


def drive_blocking(start: Start, options: RunOptions) -> Ending:
    """Ctrl-C cancels the run cleanly."""
    with halting_on(signal.SIGINT, options.halt, "cancelled"):
        return in_session(lambda session: drive(session, start, options))
