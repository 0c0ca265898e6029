"""Decisions and calls as flat rows, for a DataFrame or a CSV file."""

from collections.abc import Sequence
from typing import Any

from msgspec import Struct

from backtape.events.calls import ModelCall, ToolCall
from backtape.events.run import Decision, RunEvent
from backtape.projections.decisions import DecisionRecord


class DecisionLine(Struct, frozen=True, kw_only=True):
    at: int
    outcome: str
    actions: str  # one on each line, as with refusals and notes
    refusals: str
    notes: str
    error: str | None


class CallLine(Struct, frozen=True, kw_only=True):
    seq: int
    at: int
    kind: str  # model or tool
    name: str
    input_tokens: int | None = None
    output_tokens: int | None = None
    cost_usd: float | None = None
    retries: int = 0
    error: str | None
    request: Any  # a model's new messages, or a tool's arguments
    reply: Any


def decision_line(record: DecisionRecord) -> DecisionLine:
    return DecisionLine(
        at=record.at,
        outcome=record.outcome,
        actions="\n".join(verdict.action for verdict in record.verdicts),
        refusals="\n".join(f"{verdict.rule}: {verdict.reason}" for verdict in record.verdicts if verdict.rule),
        notes="\n".join(record.notes),
        error=record.failure.error if record.failure else None,
    )


def note_fields(events: Sequence[RunEvent]) -> dict[int, dict[str, Any]]:
    """By the decision's tick, what was given to `ctx.note` by keyword."""
    return {
        event.at: {name: value for fields in event.note_fields for name, value in fields.items()}
        for event in events
        if isinstance(event, Decision) and event.note_fields
    }


def call_lines(events: Sequence[RunEvent]) -> list[CallLine]:
    return [_call_line(event) for event in events if isinstance(event, ModelCall | ToolCall)]


def _call_line(call: ModelCall | ToolCall) -> CallLine:
    about: dict[str, Any] = {"seq": call.seq, "at": call.at, "error": call.error}
    if isinstance(call, ToolCall):
        return CallLine(**about, kind="tool", name=call.name, request=call.arguments, reply=call.result)
    return CallLine(
        **about,
        kind="model",
        name=call.request.model,
        input_tokens=call.input_tokens,
        output_tokens=call.output_tokens,
        cost_usd=None if call.cost_usd is None else float(call.cost_usd),
        retries=len(call.retries),
        request=call.request.messages,
        reply=call.reply,
    )
