"""A run's state, made again from its log and its earlier control events when the last of those is lost."""

from collections.abc import Sequence
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from backtape.adapters.bus import Bus, StoredLog
from backtape.adapters.processes import now_ms
from backtape.events.codec import decode_log
from backtape.events.control import REBUILT_LABEL, Plan, RunState, SegmentRef
from backtape.events.errors import RESTORE, BusError, DamageError
from backtape.events.model import model_spec
from backtape.events.run import RunCompleted, RunEvent, RunForked, RunStarted, TicksReplayed, Turn

_OWN_CODE = ("run", "sweep", "repeat", "job", "paper")  # other origins may carry an import's code


async def rebuild_state(bus: Bus, run_id: str, revision: int) -> tuple[RunState, int] | None:
    """Stores it at `revision`, if this user may. None if another process has written a state meanwhile."""
    log, damage = await bus.log.read_sound_part(run_id)
    events = decode_log(log.lines)
    state = await bus.control.last_readable(run_id)
    plan = await plan_if_readable(bus, state) if state else None
    if state is None or plan is None:
        state, plan = await _from_log(bus, run_id, state, log, events)
    state = _brought_forward(state, plan, log, events)
    if damage:
        state = replace(state, damage=str(damage))
    try:
        written = await bus.control.put(state, revision)
    except BusError:
        return state, revision
    return None if written is None else (state, written)


async def plan_if_readable(bus: Bus, state: RunState) -> Plan | None:
    with suppress(DamageError, ValueError):
        if state.plan:
            return msgspec.json.decode(await bus.content.get("blob", state.plan), type=Plan)
    return None


def plan_in(events: Sequence[RunEvent]) -> Plan | None:
    """As much of the plan as has been played."""
    if not events or not isinstance(first := events[0], RunStarted):
        return None
    turns = tuple(event for event in events if isinstance(event, Turn))
    return Plan(format=first.config.format, config=first.config, segments=tuple(segments_in(events)), turns=turns)


def segments_in(events: Sequence[RunEvent]) -> list[SegmentRef]:
    named = (event for event in events if isinstance(event, TicksReplayed))
    return [SegmentRef(each.segment, each.ticks, each.first_at, each.last_at, each.warmup) for each in named]


def lost_plan(run_id: str) -> DamageError:
    return DamageError(
        f"Run {run_id} is damaged: its control events are lost, and with them what it had yet to play. {RESTORE} "
        f"`backtape rm {run_id}` clears it away."
    )


async def _from_log(
    bus: Bus, run_id: str, earlier: RunState | None, log: StoredLog, events: Sequence[RunEvent]
) -> tuple[RunState, Plan | None]:
    plan, state = plan_in(events), earlier
    if state is None or state.type == "removed":
        state = RunState(
            type="status",
            run_id=run_id,
            status="error",
            at=now_ms(),
            created_at=log.stored_at or now_ms(),
            creation=log.provenance.creation if log.provenance else "",
            imported=log.provenance is None or log.provenance.origin not in _OWN_CODE,
            labels={REBUILT_LABEL: "from its log"},
        )
    if plan is None:
        return replace(state, plan=None, plan_lost=True), None
    config = [plan.config, *(turn.config for turn in plan.turns if isinstance(turn, RunForked))][-1]
    with suppress(BusError):  # a user who may only read sees the state without its plan
        state = replace(state, plan=await bus.content.put("blob", msgspec.json.encode(plan)))
    return replace(
        state,
        agent=config.agent.name,
        model=state.model or (model_spec(config.model) if config.model else None),
        ticks_total=max(state.ticks_total, sum(ref.ticks for ref in plan.segments if not ref.warmup)),
        plan_lost=not isinstance(events[-1], RunCompleted),
    ), plan


def _brought_forward(state: RunState, plan: Plan | None, log: StoredLog, events: Sequence[RunEvent]) -> RunState:
    run_id, now = state.run_id, now_ms()
    state = replace(state, type="status", owner=None, at=now, finished_at=now)
    if len(events) > state.events:
        state = replace(state, events=len(events), digest=log.digest.hex())
    turns_left = len(plan.turns) - sum(isinstance(event, Turn) for event in events) if plan else 0
    if events and isinstance(end := events[-1], RunCompleted) and turns_left <= 0:
        progress = {"ticks_done": end.ticks, "decisions": end.decisions, "through_at": end.at}
        return replace(state, status="complete", error=None, **progress)
    if state.plan_lost or turns_left < 0:  # resuming would end where the old plan does, and call that complete
        return replace(state, status="error", plan_lost=True, damage=str(lost_plan(run_id)))
    error = f"Its last control event was lost. Continue it with `backtape resume {run_id}`."
    return replace(state, status="error", error=error)
