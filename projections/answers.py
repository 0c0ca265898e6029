"""Decisions that were made again, beside those that a run recorded."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from msgspec import Struct
from msgspec.structs import asdict, replace

from backtape.engine.failures import failure_text
from backtape.engine.model.conversation import Conversation
from backtape.events.actions import Action
from backtape.events.calls import Call, ModelCall, ToolCall
from backtape.events.run import ActionRejected, Decision, DecisionFailed, RunEvent
from backtape.events.times import to_iso
from backtape.projections.decisions import ActionVerdict, Outcome, decisions_of
from backtape.projections.transcript import Transcript, transcript_of_calls


class Choice(Struct, frozen=True, kw_only=True):
    """What an agent did at one decision, and why."""

    outcome: Outcome
    actions: tuple[Action, ...]
    verdicts: list[ActionVerdict]
    notes: list[str]
    error: str | None
    transcript: Transcript | None


class Answer(Choice, frozen=True, kw_only=True):
    at: int
    time: str
    repetition: int  # counts from 1 at each time
    changed: bool  # it proposed other actions, or only one of the two failed. Other words are no change
    recorded: Choice


def answers_of(ask_log: Sequence[RunEvent], run_log: Sequence[RunEvent]) -> list[Answer]:
    """In order of time. An answer that was cut short is left out."""
    made = sorted(_split(_readable(ask_log)), key=lambda events: events[0].at)
    at_times: dict[int, list[RunEvent]] = {events[0].at: [] for events in made}
    for event in _readable(run_log):
        if event.at in at_times:
            at_times[event.at].append(event)
    recorded = {at: _choice(at, events) for at, events in at_times.items()}
    answers, counts = [], Counter[int]()
    for events in made:
        at = events[0].at
        counts[at] += 1
        new, old = _choice(at, events), recorded[at]
        changed = (new.actions, new.error is None) != (old.actions, old.error is None)
        answers.append(
            Answer(**asdict(new), at=at, time=to_iso(at), repetition=counts[at], changed=changed, recorded=old)
        )
    return answers


def _readable(log: Sequence[RunEvent]) -> Iterator[RunEvent]:
    """The events of decisions, with each decision's first request made whole."""
    conversation, is_first = Conversation(), True
    latest_at = None
    for event in log:
        if isinstance(event, ModelCall):
            whole = conversation.follow(event)
            yield replace(event, request=whole) if is_first or event.at != latest_at else event
            is_first, latest_at = False, event.at
        elif isinstance(event, ToolCall | Decision | DecisionFailed | ActionRejected):
            is_first = is_first or not isinstance(event, ToolCall)
            yield event


def _split(events: Iterable[RunEvent]) -> Iterator[list[RunEvent]]:
    own: list[RunEvent] = []
    has_ended = False
    for event in events:
        if has_ended and not isinstance(event, ActionRejected):
            yield own
            own, has_ended = [], False
        own.append(event)
        has_ended = has_ended or isinstance(event, Decision | DecisionFailed)
    if has_ended:
        yield own


def _choice(at: int, events: Sequence[RunEvent]) -> Choice:
    calls = [event for event in events if isinstance(event, Call)]
    ending = [event for event in events if not isinstance(event, Call)] or [Decision(at=at)]
    record = decisions_of(ending)[0]
    return Choice(
        outcome=record.outcome,
        actions=ending[0].actions if isinstance(ending[0], Decision) else (),
        verdicts=record.verdicts,
        notes=list(record.notes),
        error=failure_text(record.failure) if record.failure else None,
        transcript=transcript_of_calls(calls) if calls else None,
    )
