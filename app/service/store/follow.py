"""Committed events as they arrive, for one run or for all."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress
from typing import NamedTuple

from backtape.adapters.bus import Bus, Delivery
from backtape.adapters.logs import get_logger
from backtape.events.codec import decode_envelope
from backtape.events.control import RunState
from backtape.events.errors import DamageError, NotFoundError
from backtape.events.provenance import PLAIN_ORIGIN, Provenance, provenance_of
from backtape.service.store.registry import read_state, record_damage
from backtape.service.store.stored_run import check_tail
from backtape.service.store.survey import survey_if_due

_POLL_S = 0.1


class Arrival(NamedTuple):
    run_id: str
    provenance: Provenance
    line: bytes


async def arrivals(
    bus: Bus, run_id: str | None, types: Sequence[str], durable: str | None, follow: bool
) -> AsyncGenerator[Arrival, None]:
    """Following one run waits for it to appear, outlasts its pauses and failures, and ends when it is complete.

    A damaged run is delivered up to the damage, which is then raised. Among all runs it costs only a warning.
    """
    runs = _Runs(bus)
    if run_id is None:
        source = bus.log.follow(None, types, durable=durable, follow=follow)
    else:
        source = _of_one_run(bus, run_id, types, durable, follow)
    async with aclosing(source):
        async for delivery in source:
            state = await runs.state(delivery.run_id, warn=run_id is None)
            unmarked = provenance_of(state) if state else Provenance("", PLAIN_ORIGIN)
            yield Arrival(delivery.run_id, delivery.provenance or unmarked, delivery.line)


class _Runs:
    """Each run's state, read once in an epoch."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._epoch = ""
        self._states: dict[str, RunState | None] = {}

    async def state(self, run_id: str, warn: bool) -> RunState | None:
        if self._epoch != self._bus.epoch:
            self._epoch, self._states = self._bus.epoch, {}
            await survey_if_due(self._bus)
        if run_id not in self._states:
            state = self._states[run_id] = await _state_if_any(self._bus, run_id)
            if warn and state and state.damage:
                get_logger().warning(f"Some events of run {run_id} may be missing. {state.damage}")
        return self._states[run_id]


async def _of_one_run(
    bus: Bus, run_id: str, types: Sequence[str], durable: str | None, follow: bool
) -> AsyncGenerator[Delivery, None]:
    after, epoch, is_last_pass = 0, "", False
    newest: tuple[Provenance | None, int] = (None, 0)
    while not is_last_pass:
        state = await (_state_if_any if follow else read_state)(bus, run_id)
        is_last_pass = not follow or (state is not None and state.status in ("complete", "damaged"))
        damage, sound = None, 0
        if epoch != bus.epoch or is_last_pass:
            after, epoch = after if epoch == bus.epoch else 0, bus.epoch
            damage, sound = await _damage_in(bus, state)
        async with aclosing(bus.log.follow(run_id, types, durable=durable, follow=False, after=after)) as stored:
            async for delivery in stored:
                place = (delivery.provenance, decode_envelope(delivery.line).seq)
                if damage and place[1] > sound:
                    break
                if place[0] != newest[0] or place[1] > newest[1] or place[0] is None:
                    yield delivery
                    newest = place
                after = delivery.stream_seq
        if damage:
            raise damage
        await asyncio.sleep(0 if is_last_pass else _POLL_S)


async def _damage_in(bus: Bus, state: RunState | None) -> tuple[DamageError | None, int]:
    """What is wrong with the log, and the number of sound events before that."""
    if state is None or (state.plan is None and not state.plan_lost):
        return None, 0
    log, damage = await bus.log.read_sound_part(state.run_id)
    try:
        check_tail(state, log)
    except DamageError as error:
        damage = damage or error
    if damage:
        await record_damage(bus, state, damage)
    return damage, len(log.lines)


async def _state_if_any(bus: Bus, run_id: str) -> RunState | None:
    with suppress(NotFoundError):
        return await read_state(bus, run_id)
    return None
