"""From a spec to a run on the bus. All that can be wrong with the input is found before anything is stored."""

from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Any

from backtape.adapters.bus import Bus
from backtape.adapters.data import load_market
from backtape.engine.market.columns import MarketData
from backtape.engine.market.join import Played
from backtape.engine.market.replayer import Replayer
from backtape.events.base import FORMAT_VERSION
from backtape.events.benchmark import Benchmark
from backtape.events.config import (
    AgentConfig,
    BrokerConfig,
    MarketConfig,
    RiskConfig,
    RunConfig,
    SignalConfig,
    within_its_format,
)
from backtape.events.control import LOCAL_USER, Owner, Plan, RunState, SegmentRef
from backtape.events.errors import InputError
from backtape.events.live import LivePlan
from backtape.events.model import ModelConfig
from backtape.events.rules import rules_of
from backtape.events.sections import converted
from backtape.events.spec import BrokerSpec, MarketSpec, RiskSpec, SignalSpec, Spec
from backtape.events.ticks import Waiting
from backtape.events.times import duration_ms
from backtape.service.lifecycle.benchmark import load_benchmark
from backtape.service.lifecycle.coverage import check_marks, coverage_warnings
from backtape.service.lifecycle.market_times import clock_zone, range_of, with_days
from backtape.service.lifecycle.market_times import moment_of as moment_of
from backtape.service.lifecycle.source_names import source_names
from backtape.service.runner.agents import PreparedAgent, check_fit, model_config, on_market, prepare_agent, store_agent
from backtape.service.store.registry import check_id_is_free, create_state, new_id
from backtape.service.store.segments import store_segments
from backtape.service.store.skills import SHORT_VERSION, save_skill
from backtape.service.store.stored_run import store_plan


@dataclass(frozen=True)
class PreparedMarket:
    config: MarketConfig
    replayer: Replayer | None  # None when the ticks come from a live feed
    warnings: tuple[str, ...]
    sources: tuple[str, ...] = ()
    benchmark: Benchmark | None = None

    @property
    def waiting(self) -> Waiting | None:
        """What an extension of the run needs from its files."""
        return self.replayer.waiting if self.replayer and self.config.rules.rows_cross_the_join else None


@dataclass(frozen=True)
class Prepared:
    spec: Spec
    market: PreparedMarket
    agent: PreparedAgent

    @property
    def config(self) -> RunConfig:
        return config_of(self.spec, self.market.config, self.agent.config, model_config(self.spec.model))


def config_of(spec: Spec, market: MarketConfig, agent: AgentConfig, model: ModelConfig | None) -> RunConfig:
    config = RunConfig(
        market=market,
        agent=agent,
        broker=converted(spec.broker, BrokerConfig),
        risk=converted(spec.risk, RiskConfig),
        signals=converted(spec.signals, SignalConfig),
        model=model,
    )
    return within_its_format(config)


def account_specs(config: RunConfig) -> dict[str, Any]:
    """The sections of a spec that would give this config's broker, risk limits and signals."""
    return {
        "broker": converted(config.broker, BrokerSpec),
        "risk": converted(config.risk, RiskSpec),
        "signals": converted(config.signals, SignalSpec),
    }


def prepare(spec: Spec, market: PreparedMarket | None = None, is_paper: bool = False) -> Prepared:
    """Takes a spec from `load_spec`. Variants of one spec can share a `market`."""
    if spec.models:
        raise InputError(
            "This spec compares several [[models]]. Start it with `backtape job run`, or give one [model]."
        )
    agent = prepare_agent(spec.agent)
    check_fit(agent, spec.model)
    market = market or prepare_market(spec.market)
    return Prepared(spec, market, on_market(agent, market.config, market.replayer, is_paper))


def prepare_market(
    spec: MarketSpec,
    data: MarketData | None = None,
    after: int | None = None,
    version: int = FORMAT_VERSION,
    played: Played | None = None,
) -> PreparedMarket:
    """With `after`, only the ticks that come later, for extending a run whose format is `version`."""
    if data is None and spec.bars is None:
        raise InputError('The spec has no market.bars. Add some, like bars = { BTC = "btc-5m.csv" } under [market].')
    rules = rules_of(version)
    data = with_days(data or load_market(spec), spec.calendar, spec.timezone, rules)
    delay_ms = duration_ms(spec.news_delay, "market.news_delay")
    start_at, end_at = range_of(spec, data, rules)
    warmup = spec.warmup if after is None else 0
    replayer = Replayer(data, start_at, end_at, warmup, delay_ms, after, spec.on_data_end == "close", played, version)
    check_marks(data, replayer)
    config = MarketConfig(
        symbols=replayer.symbols,
        start_at=replayer.start_at,
        kind=spec.kind,
        calendar=spec.calendar,
        utc_offset_ms=data.utc_offset_ms,
        funded=tuple(sorted({rate.symbol for rate in data.funding})),
        warmup=spec.warmup,
        news_delay_ms=delay_ms,
        format=version,
        timezone=clock_zone(spec, rules),
        marked=tuple(sorted(data.marks)),
        tables=tuple(sorted(spec.data)),
        on_data_end=spec.on_data_end,
    )
    warnings = (*data.warnings, *coverage_warnings(data, replayer, warmup, start_at, end_at))
    benchmark, doubts = load_benchmark(spec, config.symbols, config.start_at, replayer.end_at)
    return PreparedMarket(config, replayer, (*warnings, *doubts), source_names(spec), benchmark)


async def store_run(
    bus: Bus,
    prepared: Prepared,
    run_id: str | None,
    owner: Owner | None,
    user: str = LOCAL_USER,
    labels: Mapping[str, str] | None = None,
    segments: Sequence[SegmentRef] | None = None,
    live: LivePlan | None = None,
) -> RunState:
    """Creates the run, held by `owner` or else queued. Pass `segments` that you have stored and hold a pin on."""
    run_id = new_id() if run_id is None else run_id
    await check_id_is_free(bus, run_id)
    async with AsyncExitStack() as pin:
        if segments is None:
            assert prepared.market.replayer is not None
            await pin.enter_async_context(bus.content.pinned())
            segments = await store_segments(bus, prepared.market.replayer)
        await store_agent(bus, prepared.agent)
        labels = dict(labels or {})
        if prepared.agent.skill is not None:
            labels["skill_version"] = (await save_skill(bus, prepared.agent.skill, user)).version[:SHORT_VERSION]
        warnings = (*prepared.market.warnings, *prepared.agent.warnings)
        plan = Plan(
            format=prepared.config.format,
            config=prepared.config,
            segments=tuple(segments),
            warnings=warnings,
            live=live,
            benchmark=prepared.market.benchmark,
            waiting=None if live else prepared.market.waiting,
            sources=prepared.market.sources,
        )
        return await create_state(
            bus,
            run_id,
            owner,
            plan=await store_plan(bus, plan),
            agent=prepared.agent.config.name,
            ticks_total=traded_ticks(segments),
            user=user,
            model=prepared.spec.model,
            agent_folder=prepared.agent.folder,
            labels=labels,
        )


def traded_ticks(segments: Sequence[SegmentRef]) -> int:
    return sum(ref.ticks for ref in segments if not ref.warmup)
