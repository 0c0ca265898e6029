"""Two runs side by side."""

import hashlib
from contextlib import aclosing
from itertools import zip_longest
from typing import Any

import msgspec
from msgspec import Struct

from backtape.adapters.bus import Bus
from backtape.engine.journal import differences
from backtape.events.control import SegmentRef
from backtape.events.run import Decision, DecisionFailed
from backtape.events.times import to_iso
from backtape.service.lifecycle.create import traded_ticks
from backtape.service.session import Session
from backtape.service.store.reports import read_summary
from backtape.service.store.stored_run import StoredRun, read_run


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
    statuses: Pair
    identical: bool
    same_ticks: bool
    spec_changes: dict[str, Pair]
    first_differing_decision: DifferingDecision | None
    metrics: dict[str, Pair]


async def diff_runs(session: Session, a: str, b: str) -> Diff:
    one, other = await read_run(session.bus, a), await read_run(session.bus, b)
    metrics_a, metrics_b = [(await read_summary(session, run.state)).metrics for run in (one, other)]
    return Diff(
        a=a,
        b=b,
        statuses=Pair(one.state.status, other.state.status),
        identical=one.digest is not None and one.digest == other.digest,
        same_ticks=await _same_ticks(session.bus, one.segments, other.segments),
        spec_changes={key: Pair(left, right) for key, left, right in differences(_spec(one), _spec(other))},
        first_differing_decision=_first_difference(one, other),
        metrics={name: Pair(value, metrics_b[name]) for name, value in metrics_a.items()},
    )


async def _same_ticks(bus: Bus, a: list[SegmentRef], b: list[SegmentRef]) -> bool:
    """An extended run or a paper run cuts the same ticks into other segments."""
    if a == b or _counts(a) != _counts(b):
        return a == b
    return await _hash_of_ticks(bus, a) == await _hash_of_ticks(bus, b)


def _counts(refs: list[SegmentRef]) -> tuple[int, int]:
    return sum(ref.ticks for ref in refs), traded_ticks(refs)


async def _hash_of_ticks(bus: Bus, refs: list[SegmentRef]) -> bytes:
    whole = hashlib.sha256()
    async with aclosing(bus.content.get_many("ticks", [ref.name for ref in refs])) as segments:
        async for data in segments:
            whole.update(data)
    return whole.digest()


def _spec(run: StoredRun) -> dict[str, Any]:
    """The latest config, with the range of the data as times that people can read."""
    spec: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(run.latest_config))
    spec["format"] = spec["market"].pop("format", run.config.format)
    spec["rules"] = msgspec.structs.asdict(run.config.rules)
    spec["market"]["start"] = to_iso(spec["market"].pop("start_at"))
    spec["market"]["end"] = to_iso(run.segments[-1].last_at) if run.segments else None
    return spec


def _first_difference(one: StoredRun, other: StoredRun) -> DifferingDecision | None:
    """By what was proposed: two agents that do the same in other words have not differed."""
    until = min(one.through_at, other.through_at)  # nor have they where only one of them got to
    for left, right in zip_longest(_decisions(one, until), _decisions(other, until)):
        if left is None or right is None or not _same(left, right):
            at = min(each.at for each in (left, right) if each is not None)
            return DifferingDecision(at, *(each if each and each.at == at else None for each in (left, right)))
    return None


def _decisions(run: StoredRun, until: int) -> list[Decision | DecisionFailed]:
    reached = (event for event in run.events if event.at <= until)
    return [e for e in reached if isinstance(e, DecisionFailed) or (isinstance(e, Decision) and e.actions)]


def _same(*decisions: Decision | DecisionFailed) -> bool:
    left, right = ((each.at, each.actions if isinstance(each, Decision) else "failed") for each in decisions)
    # As bytes too, because a refused NaN does not equal itself.
    return msgspec.json.encode(left) == msgspec.json.encode(right) or left == right
