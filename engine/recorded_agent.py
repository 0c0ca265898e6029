"""Stands in for the agent in a replay, by proposing what the log says that it proposed."""

from collections.abc import Sequence
from itertools import zip_longest

from backtape.engine.context import Context, recorder_of
from backtape.engine.failures import DecisionError
from backtape.engine.features.source import RecordedFeatures
from backtape.events.actions import Action
from backtape.events.base import Event
from backtape.events.calls import Call
from backtape.events.run import Decision, DecisionFailed, Plotted


class RecordedAgent:
    needs_rehearsal = False

    def __init__(self, log: Sequence[Event]) -> None:
        self.features = RecordedFeatures(log)
        self._by_tick: dict[int, list[Call | Plotted | Decision | DecisionFailed]] = {}
        for event in log:
            if isinstance(event, Call | Plotted | Decision | DecisionFailed):
                self._by_tick.setdefault(event.at, []).append(event)

    def decide(self, ctx: Context) -> None:
        for event in self._by_tick.get(ctx._view.at, ()):
            if isinstance(event, Call):
                recorder_of(ctx).log(event)
                continue
            ctx._jottings.restore(event)
            ctx._desk.busy = True
            if isinstance(event, DecisionFailed):
                raise DecisionError(event.error, event.raw_reply, event.frames)
            if isinstance(event, Decision):
                for action in event.actions:
                    self.propose(ctx, action)
                for note, fields in zip_longest(event.notes, event.note_fields):
                    ctx._desk.note(note, fields)

    def propose(self, ctx: Context, action: Action) -> None:
        ctx._desk.propose(action)
