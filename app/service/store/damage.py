"""Checking all of a run's stored bytes, and reading a damaged run as far as it is sound."""

from contextlib import aclosing
from dataclasses import replace
from itertools import takewhile

from msgspec.structs import replace as changed

from backtape.adapters.bus import Bus, StoredLog
from backtape.adapters.logs import get_logger
from backtape.events.codec import decode_log
from backtape.events.control import Plan
from backtape.events.digest import Digest
from backtape.events.errors import DamageError
from backtape.events.run import TicksReplayed
from backtape.events.times import to_iso
from backtape.service.store.rebuilt_state import plan_if_readable, plan_in
from backtape.service.store.registry import read_state, record_damage
from backtape.service.store.stored_run import StoredRun, read_run


async def check_content(bus: Bus, run: StoredRun, sound: dict[str, int] | None = None) -> int:
    """Reads the run's ticks and code, records the verdict in its state, and returns the number of ticks.

    `sound` remembers what has been read, with its lines, for runs that share it.
    """
    sound = {} if sound is None else sound
    try:
        for kind, names in (("ticks", [ref.name for ref in run.segments]), ("blob", run.blobs)):
            unread = [name for name in names if name not in sound]
            async with aclosing(bus.content.get_many(kind, unread)) as stored:
                for name in unread:
                    sound[name] = (await anext(stored)).count(b"\n")
    except DamageError as damage:
        await record_damage(bus, run.state, damage)
        raise
    await record_damage(bus, run.state, None)
    return sum(sound[ref.name] for ref in run.segments)


async def read_checked(bus: Bus, run_id: str, sound: dict[str, int] | None = None) -> StoredRun:
    run = await read_run(bus, run_id)
    await check_content(bus, run, sound)
    return run


async def read_sound_part(bus: Bus, run_id: str, with_content: bool = True) -> StoredRun:
    """The run, or else an unfinished run that ends before its `damage`. Raises if nothing comes before that."""
    try:
        return await (read_checked if with_content else read_run)(bus, run_id)
    except DamageError as error:
        damage = error
    state = await read_state(bus, run_id)
    log, _ = await bus.log.read_sound_part(run_id)
    if len(log.lines) >= state.events > 0 and Digest(log.lines[: state.events]).hex() != state.digest:
        raise damage  # rewritten, at an unknown place
    events = decode_log(log.lines)
    plan = await plan_if_readable(bus, state)
    if plan is None or plan.live is not None:  # a paper run's plan holds only its newest ticks
        plan = plan_in(events)
    if plan is None:
        raise damage
    run = StoredRun(changed(state, through_at=None), plan, log, events, damage)
    run = await _before_lost_ticks(bus, run)
    if not run.events:
        raise damage
    return run


async def _before_lost_ticks(bus: Bus, run: StoredRun) -> StoredRun:
    segments = []
    try:
        async with aclosing(bus.content.get_many("ticks", [ref.name for ref in run.segments])) as stored:
            for ref in run.segments:
                await anext(stored)
                segments.append(ref)
    except DamageError as lost:
        name = lost.segment
    else:
        return run
    events = list(takewhile(lambda event: not isinstance(event, TicksReplayed) or event.segment != name, run.events))
    lines, last_at = run.log.lines[: len(events)], segments[-1].last_at if segments else 0
    turns = tuple(turn for turn in run.turns if turn.at <= last_at)
    plan: Plan = changed(run.plan, segments=tuple(segments), turns=turns)
    return replace(run, plan=plan, log=StoredLog(lines, digest=Digest(lines)), events=events)


async def read_for_audit(bus: Bus, run_id: str) -> StoredRun:
    """Warns if it is only the sound part. Ticks are left to be read as they are needed."""
    run = await read_sound_part(bus, run_id, with_content=False)
    for warning in damage_warnings(run):
        get_logger().warning(warning)
    return run


def damage_warnings(run: StoredRun) -> list[str]:
    """For whatever is made from the sound part of a run."""
    if run.damage is None:
        return []
    ticks = sum(ref.ticks for ref in run.segments if not ref.warmup)
    lost = run.state.plan_lost or ticks < run.state.ticks_total
    return [
        f"Run {run.state.run_id} is damaged, and only its first {len(run.events):,} events, through "
        f"{to_iso(run.through_at)}, were used."
        + (f" Its ticks after {to_iso(run.segments[-1].last_at)} are lost." if lost and run.segments else "")
    ]


def require_sound_through(run: StoredRun, at: int | None) -> None:
    """With no time, refuses any damaged run."""
    if (damage := run.damage) and (at is None or at > run.through_at):
        sound = f"It is sound through {to_iso(run.through_at)}."
        raise DamageError(f"{damage} {sound}", seq=damage.seq, segment=damage.segment)
