"""The list of runs, with what each traded and returned. No log is projected for it, so it is quick at any length."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from typing import get_args

import msgspec
from msgspec import Struct
from msgspec.structs import asdict

from backtape.adapters.bus import Bus
from backtape.events.codec import decode_event
from backtape.events.control import RunState, Status
from backtape.events.errors import DamageError, InputError, did_you_mean
from backtape.events.run import RunCompleted
from backtape.events.times import to_iso
from backtape.service.session import Session
from backtape.service.store.info import RunInfo, info_fields
from backtape.service.store.registry import list_states
from backtape.service.store.stored_run import read_plan

_AT_ONCE = 32
_CHECKPOINT = "1"  # of the cached row's shape


class ListedRun(RunInfo, frozen=True, kw_only=True):
    symbols: tuple[str, ...]
    start: str | None  # of its bars, after the warm-up
    end: str | None
    total_return_pct: float | None  # once it is complete


class RunFilter(Struct, frozen=True, kw_only=True):
    status: str | None = None
    agent: str | None = None  # part of its name, or of its model's
    symbol: str | None = None
    sweep: str | None = None
    since: int | None = None  # when it was created


class _Facts(Struct, frozen=True):
    symbols: tuple[str, ...] = ()
    start: str | None = None
    end: str | None = None
    total_return_pct: float | None = None


async def list_runs(session: Session, wanted: RunFilter) -> list[ListedRun]:
    """Newest first."""
    if wanted.status is not None and wanted.status not in get_args(Status):
        raise InputError(f"status: {wanted.status!r} is not a status. {did_you_mean(wanted.status, get_args(Status))}")
    everything = await list_states(session)
    states = [state for state in everything if _is_wanted(state, wanted)]
    facts = await _facts_by_key(session, states, {_key(state) for state in everything})
    runs = [ListedRun(**info_fields(state), **asdict(facts.get(_key(state), _Facts()))) for state in states]
    return [run for run in runs if wanted.symbol is None or wanted.symbol.lower() in map(str.lower, run.symbols)]


def _is_wanted(state: RunState, wanted: RunFilter) -> bool:
    names = f"{state.agent}\n{state.model.title if state.model else ''}".lower()
    return (
        wanted.status in (None, state.status)
        and wanted.sweep in (None, state.labels.get("sweep"))
        and (wanted.agent or "").lower() in names
        and (wanted.since is None or state.created_at >= wanted.since)
    )


def _key(state: RunState) -> str:
    """Enough of the hashes of all that the facts follow from."""
    return f"{(state.plan or '')[:20]}:{(state.digest or '')[:20] if state.status == 'complete' else ''}"


async def _facts_by_key(session: Session, states: Sequence[RunState], in_use: set[str]) -> dict[str, _Facts]:
    owner, known = f"listing.{session.bus.identity}", dict[str, _Facts]()
    if cached := await session.cache.load(owner, "facts", _CHECKPOINT):
        known = msgspec.json.decode(cached, type=dict[str, _Facts])
    missing = list({_key(state): state for state in states if state.plan and _key(state) not in known}.values())
    for start in range(0, len(missing), _AT_ONCE):
        batch = missing[start : start + _AT_ONCE]
        found = await asyncio.gather(*(_facts_of(session.bus, state) for state in batch))
        known |= {_key(state): facts for state, facts in zip(batch, found, strict=True) if facts}
    if missing:
        kept = {key: facts for key, facts in known.items() if key in in_use}
        await session.cache.save(owner, _CHECKPOINT, {"facts": msgspec.json.encode(kept)})
    return known


async def _facts_of(bus: Bus, state: RunState) -> _Facts | None:
    """None for a damaged run, which must not cost the list. Reading that run says what is wrong."""
    with suppress(DamageError, InputError):
        plan = await read_plan(bus, state)
        market, cash = plan.config.market, plan.config.broker.cash
        end_at, gain = plan.segments[-1].last_at if plan.segments and not plan.live else None, None
        if state.status == "complete":
            line = await bus.log.last_line(state.run_id)
            if not isinstance(last := line and decode_event(line), RunCompleted) or last.seq != state.events:
                return None
            end_at, gain = last.at, (float(last.equity) - cash) * 100 / cash
        return _Facts(market.symbols, to_iso(market.start_at), None if end_at is None else to_iso(end_at), gain)
    return None
