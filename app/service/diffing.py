"""Two runs side by side."""

from itertools import zip_longest
from typing import Any

import msgspec
from msgspec import Struct

from backtape.engine.journal import differences
from backtape.events.run import Decision, DecisionFailed
from backtape.service.reports import read_summary
from backtape.service.session import Session
from backtape.service.stored_run import StoredRun, read_run


class Pair(Struct, frozen=True):
    a: Any
    b: Any


class DifferingDecision(Struct, frozen=True):
    """None stands for a hold, or for not being asked."""

    at: int
    a: Decision | DecisionFailed | None
    b: Decision | DecisionFailed | None


class Diff(Struct, frozen=True, kw_only=True):
    a: str
    b: str
    identical: bool
    same_ticks: bool
    spec_changes: dict[str, Pair]
    first_differing_decision: DifferingDecision | None
    metrics: dict[str, Pair]


async def diff_runs(session: Session, a: str, b: str) -> Diff:
    one, other = await read_run(session.bus, a), await read_run(session.bus, b)
    metrics_a, metrics_b = [(await read_summary(session, run.state)).metrics for run in (one, other)]
    configs = [msgspec.to_builtins(run.latest_config) for run in (one, other)]
    return Diff(
        a=a,
        b=b,
        identical=one.digest == other.digest,
        same_ticks=one.segments == other.segments,
        spec_changes={key: Pair(left, right) for key, left, right in differences(*configs)},
        first_differing_decision=_first_difference(one, other),
        metrics={name: Pair(value, metrics_b[name]) for name, value in metrics_a.items()},
    )


def _first_difference(one: StoredRun, other: StoredRun) -> DifferingDecision | None:
    """By what was proposed: two agents that do the same in other words have not differed."""
    for left, right in zip_longest(_decisions(one), _decisions(other)):
        if left is None or right is None or _essence(left) != _essence(right):
            at = min(each.at for each in (left, right) if each is not None)
            return DifferingDecision(at, *(each if each and each.at == at else None for each in (left, right)))
    return None


def _decisions(run: StoredRun) -> list[Decision | DecisionFailed]:
    return [e for e in run.events if isinstance(e, DecisionFailed) or (isinstance(e, Decision) and e.actions)]


def _essence(decision: Decision | DecisionFailed) -> bytes:
    # As bytes, because a refused NaN does not equal itself.
    return msgspec.json.encode((decision.at, decision.actions if isinstance(decision, Decision) else "failed"))
