"""A run as the bus holds it: its state, its plan and its checked log."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import msgspec

from backtape.adapters.bus import Bus, StoredLog
from backtape.engine.core import configs_of
from backtape.events.codec import check_format, decode_log, stated_format
from backtape.events.config import RunConfig
from backtape.events.control import Plan, RunState, SegmentRef
from backtape.events.digest import Digest
from backtape.events.errors import RESTORE, BacktapeError, DamageError
from backtape.events.provenance import provenance_of
from backtape.events.run import RunCompleted, RunEvent, RunStarted, Turn
from backtape.service.store.rebuilt_state import lost_plan, segments_in
from backtape.service.store.registry import incomplete, read_state, record_damage, update_as_owner


@dataclass(frozen=True)
class StoredRun:
    """Where the log and the plan both speak, the log counts: the plan only adds what is yet to come."""

    state: RunState
    plan: Plan
    log: StoredLog
    events: list[RunEvent]
    damage: DamageError | None = None  # only from `read_sound_part`, whose run ends before it

    @property
    def config(self) -> RunConfig:
        """The config that the run began with."""
        first = self.events[0] if self.events else None
        return first.config if isinstance(first, RunStarted) else self.plan.config

    @property
    def latest_config(self) -> RunConfig:
        return self.configs[-1]

    @cached_property
    def played_segments(self) -> list[SegmentRef]:
        return segments_in(self.events)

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
        """The time up to which the log is whole. An unfinished run's last tick may be only half there."""
        if not self.events:
            return 0
        return self.events[-1].at if self.is_complete else max(self.state.through_at or 0, self.events[-1].at - 1)

    @property
    def configs(self) -> list[RunConfig]:
        return configs_of(self.config, self.turns)

    @property
    def blobs(self) -> list[str]:
        """The stored code, skills and files that the run needs."""
        names = (name for config in self.configs for name in (config.agent.source, *config.agent.files.values()))
        return list(dict.fromkeys(filter(None, names)))

    @property
    def digest(self) -> str | None:
        return self.log.digest.hex() if self.events else None


async def store_plan(bus: Bus, plan: Plan) -> str:
    return await bus.content.put("blob", msgspec.json.encode(plan))


async def copy_history(
    bus: Bus, held: RunState, plan: Plan, events: Sequence[RunEvent], lines: Sequence[bytes], **changes: Any
) -> RunState:
    """Gives a new run its log, and only then its plan: resuming half a copy would ask, and pay, a model anew."""
    assert held.owner is not None
    writer = bus.log.writer(held.run_id, provenance=provenance_of(held))
    try:
        await writer.commit([(event.type, line) for event, line in zip(events, lines, strict=True)])
        copied = {"plan": await store_plan(bus, plan), "events": len(events)}
        digest = writer.digest.hex() if events else None
        return await update_as_owner(bus, held.run_id, held.owner, digest=digest, **copied, **changes)
    except BaseException:
        with suppress(BacktapeError):
            await update_as_owner(bus, held.run_id, held.owner, status="error", error=str(incomplete(held)))
        raise


async def read_plan(bus: Bus, state: RunState) -> Plan:
    if state.plan_lost:
        raise lost_plan(state.run_id)
    if state.plan is None:
        raise incomplete(state)
    data = await bus.content.get("blob", state.plan)
    check_format(stated_format(data))
    try:
        return msgspec.json.decode(data, type=Plan)
    except ValueError as error:
        raise DamageError(f"Run {state.run_id}: its plan cannot be read ({error}). {RESTORE}") from None


async def read_run(bus: Bus, run_id: str) -> StoredRun:
    # The state is read first: the log of a live run can only be ahead of it.
    state = await read_state(bus, run_id)
    try:
        log = await bus.log.read(run_id)
        log.provenance = log.provenance or provenance_of(state)
        if state.plan is not None:
            check_tail(state, log)
        events = decode_log(log.lines)
        return StoredRun(state, await read_plan(bus, state), log, events)
    except DamageError as damage:
        await record_damage(bus, state, damage)
        raise


def check_tail(state: RunState, log: StoredLog) -> None:
    """The control events know how long the log was, which the log cannot say of itself."""
    held = len(log.lines)
    if held < state.events:
        raise DamageError(
            f"Run {state.run_id} has lost its tail: event {held + 1} and all after it are missing, "
            f"of {state.events} that were committed. {RESTORE}",
            seq=held + 1,
        )
    digest = log.digest if held == state.events else Digest(log.lines[: state.events])
    if state.events and digest.hex() != state.digest:
        raise DamageError(
            f"Run {state.run_id}: its first {state.events} events were rewritten, for they no longer have the "
            f"digest that was recorded for them. {RESTORE}"
        )
