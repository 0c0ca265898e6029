"""Decision snapshots, for any tick or from a fill back to the decision behind it."""

from collections import deque
from contextlib import aclosing

import msgspec

from backtape.adapters.bus import Bus
from backtape.engine.context import Context
from backtape.engine.core import Engine, configs_of
from backtape.engine.journal import Journal
from backtape.engine.market.intake import Intake
from backtape.engine.market.periods import every_of
from backtape.engine.market.schedule import Schedule
from backtape.engine.market.view import MarketView
from backtape.engine.recorded_agent import RecordedAgent
from backtape.events.errors import InputError, NotFoundError
from backtape.events.run import (
    Decision,
    DecisionFailed,
    FeaturesComputed,
    Fill,
    RunEvent,
    RunForked,
    RunStopping,
    SignalCancelled,
    SignalClosed,
    SignalScheduled,
)
from backtape.events.ticks import Tick
from backtape.events.times import to_iso
from backtape.projections.decisions import decisions_of, row_of
from backtape.projections.snapshot import AgentEvent, Seen, Snapshot, decision_behind, snapshot_of
from backtape.projections.transcript import transcripts_of
from backtape.service.session import Session
from backtape.service.store.damage import read_for_audit, require_sound_through
from backtape.service.store.registry import read_state
from backtape.service.store.reports import current_checkpoint
from backtape.service.store.segments import load_segments
from backtape.service.store.stored_run import StoredRun

SHOWN_BARS = 50
SHOWN_HEADLINES = 20
SHOWN_ROWS = 4  # for each symbol of each table


class DecisionLine(msgspec.Struct, frozen=True, kw_only=True):
    at: int
    time: str
    outcome: str
    did: str
    why: str
    cost_usd: float | None


async def snapshot_at(session: Session, run_id: str, at: int) -> Snapshot:
    """Of the latest tick at or before `at`."""
    checkpoint = await current_checkpoint(session, await read_state(session.bus, run_id))
    if body := await session.cache.load(run_id, f"snapshot.{at}", checkpoint):
        return msgspec.json.decode(body, type=Snapshot)
    run = await read_for_audit(session.bus, run_id)
    require_sound_through(run, at)
    view = MarketView(run.config.market)
    seen = await _seen(session.bus, run, at, view)
    snapshot = snapshot_of(run.config, run.events, seen, lambda symbol: list(view.series[symbol].since(0)))
    await session.cache.save(run_id, checkpoint, {f"snapshot.{at}": msgspec.json.encode(snapshot)})
    return snapshot


async def snapshot_behind(
    session: Session, run_id: str, order_id: int | None = None, fill: int | None = None
) -> Snapshot:
    """Of the decision that led to an order, or to the fill whose `seq` is given."""
    run = await read_for_audit(session.bus, run_id)
    if fill is not None:
        order_id = next((event.order_id for event in run.events if isinstance(event, Fill) and event.seq == fill), None)
    at = None if order_id is None else decision_behind(run.events, order_id)
    if at is None:
        require_sound_through(run, None)
        what = f"order {order_id}" if fill is None else f"fill with seq {fill}"
        raise NotFoundError(f"Run {run_id} has no {what}. `backtape events {run_id} --type fill` lists its fills.")
    return await snapshot_at(session, run_id, at)


async def logged_decisions(bus: Bus, run_id: str) -> list[Decision | DecisionFailed]:
    """Those at which the agent acted, spoke or failed."""
    return [
        event for event in (await read_for_audit(bus, run_id)).events if isinstance(event, Decision | DecisionFailed)
    ]


async def list_decisions(bus: Bus, run_id: str) -> list[DecisionLine]:
    """Each tick at which the agent acted, spoke, failed or made a call."""
    run = await read_for_audit(bus, run_id)
    rows, transcripts = {record.at: row_of(record) for record in decisions_of(run.events)}, transcripts_of(run.events)
    lines = []
    for at in sorted(rows | transcripts):
        row, transcript = rows.get(at), transcripts.get(at)
        lines.append(
            DecisionLine(
                at=at,
                time=to_iso(at),
                outcome=row.outcome if row else "unfinished" if at > run.through_at else "hold",
                did=row.did if row else "",
                why=row.why if row else "",
                cost_usd=transcript.cost_usd if transcript else 0.0,
            )
        )
    return lines


async def _seen(bus: Bus, run: StoredRun, at: int, view: MarketView) -> Seen:
    """Folds the ticks into the empty view, which becomes the one that the agent had."""
    traded = [ref for ref in run.played_segments if not ref.warmup]
    # The log is not whole at the tick where a run stopped, but the calls that it had made there are worth seeing.
    asked_at = next((event.at for event in reversed(run.events) if isinstance(event, AgentEvent)), 0)
    reached = max(run.through_at, asked_at)
    has_begun = bool(traded) and reached >= traded[0].first_at
    if not has_begun or at < traded[0].first_at:
        begins = f"its first is at {to_iso(traded[0].first_at)}" if has_begun else "it has not begun"
        raise InputError(
            f"Run {run.state.run_id} has no tick at or before {to_iso(at)}: {begins}. Ask for a later time."
        )
    at = min(at, reached)
    previous = deque[Tick](maxlen=2)
    next_at = next((ref.first_at for ref in traded if ref.first_at > at), None)
    async with aclosing(load_segments(bus, [ref for ref in run.played_segments if ref.first_at <= at])) as segments:
        async for ref, segment in segments:
            intake, stop = Intake(view, segment), segment.index_after(at)
            intake.absorb(0, stop)
            intake.pack(stop)
            if not ref.warmup:
                previous.extend(segment.ticks[max(stop - 2, 0) : stop])
            if stop < ref.ticks:
                next_at = segment.ticks[stop].at
    before = previous[0] if len(previous) == 2 else None
    return Seen(
        at=view.at,
        asked=await _was_woken(bus, run, view.at) if _has_wakes(run) else _was_asked(run, view, before),
        previous_at=before.at if before else None,
        next_at=next_at if next_at is not None and next_at <= reached else None,
        bars={symbol: series.last(SHOWN_BARS) for symbol, series in view.series.items()},
        funding=[rates[-1] for rates in view.funding.values() if rates],
        news=view.headlines[-SHOWN_HEADLINES:],
        rows=tuple(view.tables.latest_of_each(SHOWN_ROWS)),
    )


def _was_asked(run: StoredRun, view: MarketView, before: Tick | None) -> bool:
    """A silent hold leaves no event, so this goes by the rules for asking."""
    config, signals, tick = run.config, 0, view.tick
    for event in run.events:
        if event.at > tick.at or (event.at == tick.at and _follows_asking(event)):
            break
        if isinstance(event, RunStopping):
            return False
        config = event.config if isinstance(event, RunForked) else config
        signals += isinstance(event, SignalScheduled) - isinstance(event, SignalClosed | SignalCancelled)
    if signals == len(config.market.symbols):
        return False
    return Schedule(view.clock, every_of(config.agent), config.market.start_at, before).is_due(tick)


def _follows_asking(event: RunEvent) -> bool:
    return isinstance(event, Decision | RunForked | RunStopping)


def _has_wakes(run: StoredRun) -> bool:
    return any(isinstance(event, FeaturesComputed) and event.wakes is not None for event in run.events)


async def _was_woken(bus: Bus, run: StoredRun, at: int) -> bool:
    """Whether a wake is still unanswered depends on all the ticks before, so the engine plays them."""
    agent = _LastAsked(run.events)
    engine = Engine(run.config, [agent] * len(configs_of(run.config, run.taken_turns)), Journal(), run.taken_turns)
    async with aclosing(load_segments(bus, [ref for ref in run.played_segments if ref.first_at <= at])) as segments:
        async for ref, segment in segments:
            index = 0
            while index < ref.ticks and segment.ticks[index].at <= at and not engine.stopped:
                engine.pause = False
                index = await engine.advance(ref, segment, index, at)
    return agent.at == at


class _LastAsked(RecordedAgent):
    at = 0

    def decide(self, ctx: Context) -> None:
        self.at = ctx._view.at
        super().decide(ctx)
