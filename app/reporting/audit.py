"""One tick of a run as the app shows it: what the agent could see, and what it made of it."""

from bisect import bisect_left, bisect_right
from operator import attrgetter

from msgspec import Struct

from backtape.events.errors import NotFoundError
from backtape.events.run import RunEvent
from backtape.projections.decisions import DecisionRecord, Outcome
from backtape.projections.snapshot import Account, Seen
from backtape.reporting.run_view import RunView
from backtape.service.audit import snapshot_at
from backtape.service.session import Session

_AT = attrgetter("at")


class Audit(Struct, frozen=True, kw_only=True):
    at: int
    outcome: str
    decision: DecisionRecord | None
    previous_decision_at: int | None
    next_decision_at: int | None
    seen: Seen
    portfolio: Account
    tick_events: list[RunEvent]  # before the decision


async def audit_of(session: Session, view: RunView, at: int | None, order: int | None, only: Outcome | None) -> Audit:
    """Of the decision behind `order`, or else the last tick up to `at`, or else the first decision.

    The neighbours are the nearest decisions with the outcome `only`.
    """
    listed = view.decisions_with(only)
    if order is not None:
        at = _decided_at(view, order)
    elif at is None and listed:
        at = listed[0].at
    ticks = view.report.curve.at
    if not len(ticks):
        raise NotFoundError(f"Run {view.state.run_id} has no ticks yet.")
    snapshot = await snapshot_at(session, view.state.run_id, int(min(max(at or 0, ticks[0]), ticks[-1])))
    at = snapshot.at
    record = next((view.with_transcript(each) for each in view.decisions if each.at == at), None)
    before, after = bisect_left(listed, at, key=_AT), bisect_right(listed, at, key=_AT)
    return Audit(
        at=at,
        outcome=record.outcome if record and record.outcome != "unfinished" else snapshot.outcome,
        decision=record,
        previous_decision_at=listed[before - 1].at if before else None,
        next_decision_at=listed[after].at if after < len(listed) else None,
        seen=snapshot.seen,
        portfolio=snapshot.portfolio,
        tick_events=snapshot.tick_events,
    )


def _decided_at(view: RunView, order_id: int) -> int:
    found = next((record for record in view.decisions if order_id in record.orders), None)
    if found is None:
        raise NotFoundError(f"Run {view.state.run_id} has no order {order_id}.")
    return found.at
