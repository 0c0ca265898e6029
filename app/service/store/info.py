"""A run as the command line, Python and HTTP all describe it."""

from typing import Any

from msgspec import Struct

from backtape.events.control import RunState, Status
from backtape.events.times import to_iso


class RunInfo(Struct, frozen=True, kw_only=True):
    """Times are ISO 8601 in UTC. `through` is market time; the others are the wall clock's."""

    run_id: str
    status: Status
    error: str | None
    agent: str
    model: str | None
    progress: float  # from 0 to 1
    ticks_done: int
    ticks_total: int
    decisions: int = 0  # how often the agent has been asked
    spent_usd: float | None = 0.0  # on model calls; None if the price of one is unknown
    seconds_left: float | None = None  # at the pace so far, while it runs
    through: str | None
    events: int
    digest: str | None  # of the log so far
    created_at: str
    started_at: str | None
    finished_at: str | None
    labels: dict[str, str]


class RunSummary(RunInfo, frozen=True, kw_only=True):
    """The figures cover the ticks done so far. They are None only if the log cannot be reached."""

    metrics: dict[str, Any] | None = None
    signals: dict[str, Any] | None = None
    warnings: list[str] = []
    benchmark: dict[str, Any] | None = None  # its `name`, and those of its `metrics` that follow from equity alone


def info_fields(state: RunState) -> dict[str, Any]:
    return {
        "run_id": state.run_id,
        "status": state.status,
        "error": state.error,
        "agent": state.agent,
        "model": state.model.title if state.model else None,
        "progress": 1.0 if state.status == "complete" else state.ticks_done / max(state.ticks_total, 1),
        "ticks_done": state.ticks_done,
        "ticks_total": state.ticks_total,
        "decisions": state.decisions,
        "spent_usd": state.spent_usd,
        "seconds_left": state.seconds_left if state.status == "running" else None,
        "through": _iso(state.through_at),
        "events": state.events,
        "digest": state.digest,
        "created_at": to_iso(state.created_at),
        "started_at": _iso(state.started_at),
        "finished_at": _iso(state.finished_at),
        "labels": state.labels,
    }


def info_of(state: RunState) -> RunInfo:
    return RunInfo(**info_fields(state))


def _iso(at: int | None) -> str | None:
    return None if at is None else to_iso(at)
