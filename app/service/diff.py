"""Two runs side by side."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import aclosing
from typing import Any

import msgspec
from msgspec import Struct

from backtape.adapters.bus import Bus
from backtape.events.config import RunConfig
from backtape.events.control import SegmentRef
from backtape.events.run import ActionRejected, Decision, DecisionFailed
from backtape.events.times import to_iso
from backtape.service.diff_texts import TextChange, text_changes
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
    refusals: Pair  # each run's `action_rejected` events at this tick
    notes: Pair  # what each said, also where it held


class Period(Struct, frozen=True):
    start: int
    end: int


class Diff(Struct, frozen=True, kw_only=True):
    a: str
    b: str
    statuses: Pair
    identical: bool
    same_ticks: bool
    spec_changes: dict[str, Pair]
    texts: list[TextChange]  # the prompts and code that changed
    rules: list[str]  # those that only the run in the newer format was played by
    compared: Period | None  # the ticks that both runs have played
    first_differing_decision: DifferingDecision | None
    agreement: str  # how far their decisions agree, in words
    metrics: dict[str, Pair]
    warnings: Pair


async def diff_runs(session: Session, a: str, b: str) -> Diff:
    one, other = runs = await read_run(session.bus, a), await read_run(session.bus, b)
    left, right = [await read_summary(session, run.state) for run in runs]
    changes = spec_changes([(run.latest_config, run.segments[-1].last_at if run.segments else None) for run in runs])
    rules_a, rules_b = (msgspec.structs.asdict(run.config.rules) for run in runs)
    rules = {name: Pair(holds, rules_b[name]) for name, holds in rules_a.items() if holds != rules_b[name]}
    compared = _shared_period(one, other)
    first = _first_difference(one, other, compared) if compared else None
    return Diff(
        a=a,
        b=b,
        statuses=Pair(one.state.status, other.state.status),
        identical=one.digest is not None and one.digest == other.digest,
        same_ticks=await _same_ticks(session.bus, one.segments, other.segments),
        spec_changes={key: Pair(*values) for key, values in changes.items()}
        | {f"rules.{name}": pair for name, pair in rules.items()},
        texts=await text_changes(session.bus, (a, b), (one.latest_config.agent, other.latest_config.agent)),
        rules=list(rules),
        compared=compared,
        first_differing_decision=first,
        agreement=_agreement(runs, compared, first),
        metrics={name: Pair(value, right.metrics[name]) for name, value in left.metrics.items()},
        warnings=Pair(left.warnings, right.warnings),
    )


def spec_changes(configs: Sequence[tuple[RunConfig, int | None]]) -> dict[str, list[Any]]:
    """The keys in which these differ, each with all of its values. Each config comes with the end of its data."""
    specs = [dict(_flattened(_spec(config, end_at))) for config, end_at in configs]
    rows = {
        key: [
            spec[key] if key in spec else _unwritten(config, key)
            for spec, (config, _) in zip(specs, configs, strict=True)
        ]
        for key in dict.fromkeys(key for spec in specs for key in spec)
    }
    return {key: values for key, values in rows.items() if len(set(map(msgspec.json.encode, values))) > 1}


def _unwritten(config: RunConfig, key: str) -> Any:
    """A later key is left out of the log where it has its default."""
    section, _, name = key.partition(".")
    return msgspec.to_builtins(getattr(getattr(config, section, None), name, None))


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


def _spec(config: RunConfig, end_at: int | None) -> dict[str, Any]:
    """With the range of the data as times that people can read."""
    spec: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(config))
    spec["format"] = spec["market"].pop("format", config.format)
    spec["market"]["start"] = to_iso(spec["market"].pop("start_at"))
    spec["market"]["end"] = None if end_at is None else to_iso(end_at)
    return spec


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def _shared_period(*runs: StoredRun) -> Period | None:
    firsts = [next((ref.first_at for ref in run.played_segments if not ref.warmup), None) for run in runs]
    if None in firsts:
        return None
    start, end = max(at for at in firsts if at is not None), min(run.through_at for run in runs)
    return Period(start, end) if start <= end else None


def _first_difference(one: StoredRun, other: StoredRun, period: Period) -> DifferingDecision | None:
    """By what was proposed and what the gate made of it: two agents that do the same in other words agree."""
    left, right = (_Decisions(run, period) for run in (one, other))
    for at in sorted(left.made.keys() | right.made.keys()):
        ours, theirs = left.outcome(at), right.outcome(at)
        # As bytes too, because a refused NaN does not equal itself.
        if ours != theirs and msgspec.json.encode(ours) != msgspec.json.encode(theirs):
            refusals = Pair(left.refusals.get(at, []), right.refusals.get(at, []))
            notes = Pair(left.notes.get(at, ()), right.notes.get(at, ()))
            return DifferingDecision(at, left.made.get(at), right.made.get(at), refusals, notes)
    return None


class _Decisions:
    """A run's, by tick."""

    def __init__(self, run: StoredRun, period: Period) -> None:
        self.made: dict[int, Decision | DecisionFailed] = {}
        self.notes: dict[int, tuple[str, ...]] = {}
        self.refusals: dict[int, list[ActionRejected]] = {}
        for event in (event for event in run.events if period.start <= event.at <= period.end):
            if isinstance(event, Decision):
                self.notes[event.at] = event.notes
            if isinstance(event, DecisionFailed) or (isinstance(event, Decision) and event.actions):
                self.made[event.at] = event
            elif isinstance(event, ActionRejected):
                self.refusals.setdefault(event.at, []).append(event)

    def outcome(self, at: int) -> object:
        if not isinstance(made := self.made.get(at), Decision):
            return made and "failed"
        return made.actions, [(refusal.action, refusal.rule) for refusal in self.refusals.get(at, ())]


def _agreement(runs: Sequence[StoredRun], compared: Period | None, first: DifferingDecision | None) -> str:
    unfinished = "".join(
        f" Run {run.state.run_id} is {run.state.status}, and has played {run.state.ticks_done:,} of "
        f"{run.state.ticks_total:,} ticks."
        for run in runs
        if run.state.status != "complete"
    )
    if compared is None:
        return f"The runs have played no period in common, so no decisions were compared.{unfinished}"
    if first is not None:
        return f"The first differing decision is at {to_iso(first.at)}.{unfinished}"
    period = f"from {to_iso(compared.start)} to {to_iso(compared.end)}"
    return f"No decision or verdict differs in the time that both runs cover, {period}.{unfinished}"
