"""Stands in for the agent in a replay, by proposing what the log says that it proposed."""

from collections.abc import Iterable

from backtape.engine.context import Context, recorder_of
from backtape.engine.failures import DecisionError
from backtape.events.base import Event
from backtape.events.calls import Call
from backtape.events.run import Decision, DecisionFailed


class RecordedAgent:
    needs_rehearsal = False

    def __init__(self, log: Iterable[Event]) -> None:
        self._by_tick: dict[int, list[Call | Decision | DecisionFailed]] = {}
        for event in log:
            if isinstance(event, Call | Decision | DecisionFailed):
                self._by_tick.setdefault(event.at, []).append(event)

    def decide(self, ctx: Context) -> None:
        for event in self._by_tick.get(ctx._view.tick.at, ()):
            if isinstance(event, DecisionFailed):
                raise DecisionError(event.error, event.raw_reply)
            if isinstance(event, Decision):
                for action in event.actions:
                    ctx._desk.propose(action)
                for note in event.notes:
                    ctx._desk.note(note)
                continue
            recorder_of(ctx).log(event)
