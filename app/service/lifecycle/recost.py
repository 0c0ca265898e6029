"""A run's recorded decisions under other costs, as a new run. No agent runs, and nothing is called."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.specs import with_settings
from backtape.engine.core import Engine, configs_of
from backtape.engine.journal import Journal
from backtape.engine.market.segment import Segment
from backtape.engine.recost import RecostAgent
from backtape.events.calls import ModelCall
from backtape.events.config import BrokerConfig, RunConfig, within_its_format
from backtape.events.control import Plan, RunState, SegmentRef
from backtape.events.errors import ConflictError, InputError
from backtape.events.run import RunEvent, RunForked
from backtape.events.sections import converted
from backtape.events.spec import MarketSpec, Spec
from backtape.events.times import to_iso
from backtape.projections.caveats.wording import warning
from backtape.projections.changed_orders import ChangedOrder, changed_orders
from backtape.projections.curve import closes_of
from backtape.projections.figures import counted
from backtape.projections.report import Projector, Report
from backtape.service.lifecycle.create import account_specs, traded_ticks
from backtape.service.runner.attempt import RunOptions
from backtape.service.runner.halt import HaltedError
from backtape.service.session import Session
from backtape.service.store.origins import RECOST_LABEL, require_run
from backtape.service.store.registry import check_id_is_free, create_state, new_id, new_owner
from backtape.service.store.reports import save_report
from backtape.service.store.segments import load_segments
from backtape.service.store.stored_run import StoredRun, copy_history, read_run

_INHERITED_LABELS = ("imported_from", "data", "replies", "skill_version")
_NO_REACTION = "The agent did not react to these costs"
_FARED = "Under these costs"


@dataclass(frozen=True)
class Recost:
    state: RunState
    report: Report
    orders: list[ChangedOrder]


async def recost_run(
    session: Session,
    source_id: str,
    settings: Mapping[str, Any],
    run_id: str | None = None,
    options: RunOptions | None = None,
) -> Recost:
    """The new run is played in memory and stored whole, so there is never half of one to resume."""
    bus, run_id = session.bus, new_id() if run_id is None else run_id
    check_broker_keys(settings)
    await check_id_is_free(bus, run_id)
    async with bus.content.pinned():
        source = await read_run(bus, source_id)
        require_run(source.state)
        plan = await _plan(bus, source, settings)
        projector = Projector(plan.config, plan.benchmark)
        engine = await _play(bus, source, plan, projector, options or RunOptions())
        entries = engine.journal.take()
        events: list[Any] = [entry.event for entry in entries]
        orders = changed_orders(_through(source.events, engine.at) if _is_cut(source) else source.events, events)
        inherited = (each for each in plan.warnings if not each.startswith((_NO_REACTION, _FARED)))
        plan = replace(plan, warnings=(*_warnings(source, plan, orders), *inherited))
        labels = {key: value for key, value in source.state.labels.items() if key in _INHERITED_LABELS}
        held = await create_state(
            bus,
            run_id,
            new_owner(),
            agent=source.state.agent,
            ticks_total=traded_ticks(plan.segments),
            user=source.state.user,
            imported=source.state.imported,
            model=source.state.model,
            labels={RECOST_LABEL: source_id} | labels,
        )
        progress = {"ticks_done": engine.ticks, "decisions": engine.decisions, "through_at": engine.at}
        lines = [entry.line for entry in entries]
        state = await copy_history(bus, held, plan, events, lines, status="complete", **progress)
    projector.add(events)
    report = projector.report(state.digest, None, 0, plan.warnings)
    await save_report(session, state, report)
    return Recost(state, report, orders)


def check_broker_keys(settings: Mapping[str, Any]) -> None:
    if not settings:
        raise InputError("recost needs a cost to change. Give one like --set broker.taker_bps=10.")
    for key in settings:
        if not key.startswith("broker."):
            is_bare = key in BrokerConfig.__struct_fields__
            remedy = f"Write broker.{key}." if is_bare else "To change that, use `run --set`, `fork` or `ask`."
            raise InputError(f"recost changes only the broker's keys, like broker.taker_bps, and not {key}. {remedy}")


async def _plan(bus: Bus, source: StoredRun, settings: Mapping[str, Any]) -> Plan:
    turns = [
        replace(turn, config=_with_costs(turn.config, settings)) if isinstance(turn, RunForked) else turn
        for turn in source.taken_turns
    ]
    config, segments = _with_costs(source.config, settings), source.segments
    if _is_cut(source):
        segments = await _segments_through(bus, source)
        turns = [turn for turn in turns if turn.at < segments[-1].last_at]
    return Plan(
        format=config.format,
        config=config,
        segments=tuple(segments),
        turns=tuple(turns),
        warnings=source.plan.warnings,
        benchmark=source.plan.benchmark,
        sources=source.plan.sources,
        recost_of=source.plan.recost_of or source.state.run_id,
    )


def _with_costs(config: RunConfig, settings: Mapping[str, Any]) -> RunConfig:
    spec = Spec(market=MarketSpec(kind=config.market.kind), **account_specs(config))
    return within_its_format(replace(config, broker=converted(with_settings(spec, settings).broker, BrokerConfig)))


def _is_cut(source: StoredRun) -> bool:
    return not source.is_complete or source.turns != source.taken_turns


def _through(events: Sequence[RunEvent], at: int) -> list[RunEvent]:
    return [event for event in events if event.at <= at]


async def _segments_through(bus: Bus, source: StoredRun) -> list[SegmentRef]:
    """Ticks at which the agent has yet to decide would pass for ticks at which it held."""
    refs = [ref for ref in source.played_segments if ref.first_at <= source.through_at]
    if not refs or refs[-1].warmup:
        raise ConflictError(f"Run {source.state.run_id} has played no tick yet. Recost it once it has.")
    if refs[-1].last_at > source.through_at:
        async with aclosing(load_segments(bus, refs[-1:])) as segments:
            _, whole = await anext(segments)
        part = Segment(list(whole.between(0, whole.index_after(source.through_at))))
        refs[-1] = part.ref(await bus.content.put("ticks", part.encoded()))
    return refs


async def _play(bus: Bus, source: StoredRun, plan: Plan, projector: Projector, options: RunOptions) -> Engine:
    journal, total = Journal(), traded_ticks(plan.segments)
    agents = [RecostAgent(source.events, journal)] * len(configs_of(plan.config, plan.turns))
    engine = Engine(plan.config, agents, journal, plan.turns)
    async with aclosing(load_segments(bus, plan.segments)) as segments:
        async for ref, segment in segments:
            index = 0
            while index < ref.ticks and not engine.stopped:
                if options.halt.reason:
                    raise HaltedError("The recost was cancelled, and nothing was stored.")
                engine.pause = False
                index = await engine.advance(ref, segment, index)
            if index and not ref.warmup:
                projector.add_closes(closes_of(segment))
            if options.on_progress:
                options.on_progress(engine.ticks, total)
            if engine.stopped:
                break
    if engine.has_only_failed:
        raise ConflictError(f"Every decision of run {source.state.run_id}'s agent failed, so it has none to recost.")
    engine.complete()
    return engine


def _warnings(source: StoredRun, plan: Plan, orders: Sequence[ChangedOrder]) -> Iterator[str]:
    source_id, calls = source.state.run_id, sum(isinstance(event, ModelCall) for event in source.events)
    unpaid = f" That run has the {counted(calls, 'model call')} and their cost, which is not counted here."
    yield (
        f"{_NO_REACTION}: its decisions are those of run {plan.recost_of}, made for that run's fills and account."
        f"{unpaid if calls else ''} To let it react, run its spec with the same settings."
    )
    if orders:
        first, claim = orders[0], f"{_FARED}, {counted(len(orders), 'order')} fared otherwise than in run {source_id}"
        remedy = "Later decisions did not know of it, so trust these figures the less."
        yield warning(claim, first.at, f"{first.order[:200]}; there {first.was}; here {first.now}", remedy)
    if source.plan.recost_of and any(each.startswith(_FARED) for each in source.plan.warnings):
        yield (
            f"Run {source_id} is itself a recost, in which orders fared otherwise, and this one was compared only with "
            f"that. For the whole list, recost run {plan.recost_of}."
        )
    if _is_cut(source):
        yield (
            f"Run {source_id} was unfinished, so this one ends where that had got to, at "
            f"{to_iso(plan.segments[-1].last_at)}. For the whole period, recost it again once it is complete."
        )
