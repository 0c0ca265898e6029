"""A run as the bus holds it: its state, its plan and its checked log."""

from dataclasses import dataclass
from functools import cached_property

import msgspec

from backtape.adapters.bus import Bus, StoredLog
from backtape.engine.core import configs_of
from backtape.events.codec import decode_log
from backtape.events.config import RunConfig
from backtape.events.control import Plan, RunState, SegmentRef
from backtape.events.digest import Digest
from backtape.events.errors import ConflictError, DamageError
from backtape.events.run import RunCompleted, RunEvent, RunStarted, TicksReplayed, Turn
from backtape.service.registry import read_state


@dataclass(frozen=True)
class StoredRun:
    """Where the log and the plan both speak, the log counts: the plan only adds what is yet to come."""

    state: RunState
    plan: Plan
    log: StoredLog
    events: list[RunEvent]

    @property
    def config(self) -> RunConfig:
        """The config that the run began with."""
        first = self.events[0] if self.events else None
        return first.config if isinstance(first, RunStarted) else self.plan.config

    @property
    def latest_config(self) -> RunConfig:
        return configs_of(self.config, self.turns)[-1]

    @cached_property
    def played_segments(self) -> list[SegmentRef]:
        named = (event for event in self.events if isinstance(event, TicksReplayed))
        return [SegmentRef(each.segment, each.ticks, each.first_at, each.last_at, each.warmup) for each in named]

    @property
    def segments(self) -> list[SegmentRef]:
        played = self.played_segments
        return [*played, *(ref for ref in self.plan.segments if not played or ref.first_at > played[-1].last_at)]

    @cached_property
    def taken_turns(self) -> list[Turn]:
        return [event for event in self.events if isinstance(event, Turn)]

    @property
    def turns(self) -> list[Turn]:
        return [*self.taken_turns, *self.plan.turns[len(self.taken_turns) :]]

    @property
    def is_complete(self) -> bool:
        return bool(self.events) and isinstance(self.events[-1], RunCompleted)

    @property
    def through_at(self) -> int:
        """The latest tick that the run is known to have reached."""
        return max(self.state.through_at or 0, self.events[-1].at if self.events else 0)

    @property
    def digest(self) -> str | None:
        return self.log.digest.hex() if self.events else None


async def store_plan(bus: Bus, plan: Plan) -> str:
    return await bus.content.put("blob", msgspec.json.encode(plan))


async def read_plan(bus: Bus, state: RunState) -> Plan:
    if state.plan is None:
        raise ConflictError(
            f"Run {state.run_id} is still being copied, or the copy was interrupted. Wait, or remove it."
        )
    try:
        return msgspec.json.decode(await bus.content.get("blob", state.plan), type=Plan)
    except ValueError as error:
        raise DamageError(f"Run {state.run_id}: its plan cannot be read ({error}). Upgrade Backtape.") from None


async def read_run(bus: Bus, run_id: str) -> StoredRun:
    # The state is read first: the log of a live run can only be ahead of it.
    state = await read_state(bus, run_id)
    log = await bus.log.read(run_id)
    check_tail(state, log)
    events = decode_log(log.lines)
    return StoredRun(state, await read_plan(bus, state), log, events)


def check_tail(state: RunState, log: StoredLog) -> None:
    """The control events know how long the log was, which the log cannot say of itself."""
    held = len(log.lines)
    if held < state.events:
        raise DamageError(
            f"Run {state.run_id} has lost its tail: event {held + 1} and all after it are missing, "
            f"of {state.events} that were committed. Restore it from an export or a backup.",
            seq=held + 1,
        )
    digest = log.digest if held == state.events else Digest(log.lines[: state.events])
    if state.events and digest.hex() != state.digest:
        raise DamageError(
            f"Run {state.run_id}: its first {state.events} events were rewritten, for they no longer have the "
            "digest that was recorded for them. Restore it from an export or a backup."
        )
