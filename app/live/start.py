"""From a spec to a paper run on the bus."""

from dataclasses import dataclass

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.data import load_market
from backtape.adapters.dated_tables import read_tables_alone
from backtape.adapters.exchanges.client import open_exchange
from backtape.adapters.exchanges.history import has_funding
from backtape.adapters.feeds.bar_times import BarTimes
from backtape.adapters.feeds.stream import last_position
from backtape.adapters.processes import now_ms
from backtape.engine.market.columns import MarketData
from backtape.events.base import FORMAT_VERSION
from backtape.events.config import MarketConfig
from backtape.events.control import Owner, RunState
from backtape.events.errors import InputError
from backtape.events.live import Checkpoint, LivePlan
from backtape.events.rules import rules_of
from backtape.events.spec import Spec
from backtape.events.times import DAY_MS, duration_ms, to_iso
from backtape.live.settings import checked_live, completed
from backtape.live.warmup import from_files
from backtape.service.lifecycle.benchmark import load_benchmark, names_a_symbol
from backtape.service.lifecycle.create import Prepared, PreparedMarket, prepare, store_run
from backtape.service.lifecycle.market_times import clock_zone, range_of
from backtape.service.store.segments import store_segments


@dataclass(frozen=True)
class PreparedPaper:
    run: Prepared  # its market's replayer holds the warm-up from files, if there is any
    live: LivePlan


def prepare_paper(spec: Spec) -> PreparedPaper:
    live, market = checked_live(spec), spec.market
    data = None if market.bars is None else load_market(market)
    live = completed(live, market, data)
    utc_offset_ms = BarTimes(market.calendar, duration_ms(live.interval or "")).utc_offset_ms(now_ms())
    rules = rules_of(FORMAT_VERSION)
    start_at, end_at = range_of(market, MarketData({}, utc_offset_ms=utc_offset_ms), rules)
    config = MarketConfig(
        symbols=live.symbols,
        start_at=start_at or now_ms(),  # until the first bar says when
        kind=market.kind,
        calendar=market.calendar,
        utc_offset_ms=utc_offset_ms,
        funded=live.symbols if live.funding else (),
        warmup=market.warmup,
        news_delay_ms=duration_ms(market.news_delay, "market.news_delay"),
        format=FORMAT_VERSION,
        timezone=clock_zone(market, rules),
        tables=tuple(sorted(market.data)),
    )
    warmup, checkpoint = from_files(data, config, config.start_at) if data else (None, Checkpoint())
    table_warnings: list[str] = []
    if market.data and not data:
        rows, table_warnings = read_tables_alone(market, live.symbols)
        checkpoint = Checkpoint(rows=tuple(rows))
    read_warnings = list(data.warnings if data and warmup else table_warnings)
    benchmark = None
    if names_a_symbol(market):
        benchmark, _ = load_benchmark(market, config.symbols, config.start_at, config.start_at)
    elif market.benchmark is not None:
        read_warnings.append(
            "market.benchmark is a file, which has no prices for the time that a paper run trades in, so the run is "
            "measured against buy-and-hold. Name one of the run's symbols instead."
        )
    run = prepare(spec, PreparedMarket(config, warmup, tuple(read_warnings), benchmark=benchmark), is_paper=True)
    warnings = (*run.market.warnings, *run.agent.warnings)
    delays_ms = {name: duration_ms(table.delay, f"market.data.{name}.delay") for name, table in market.data.items()}
    plan = LivePlan(
        spec=live, start_at=start_at, end_at=end_at, warnings=warnings, delays_ms=delays_ms, checkpoint=checkpoint
    )
    return PreparedPaper(run, plan)


async def store_paper(bus: Bus, paper: PreparedPaper, run_id: str | None, owner: Owner) -> RunState:
    live = paper.live
    if live.spec.feed is not None:
        history = await last_position(bus, live.spec.feed)
        live = replace(live, history=history, checkpoint=replace(live.checkpoint, stream=bus.identity))
    else:
        live = await _checked_with_exchange(live, paper.run.market.config)
    warmup = paper.run.market.replayer
    async with bus.content.pinned():
        segments = [replace(ref, warmup=True) for ref in (await store_segments(bus, warmup) if warmup else ())]
        labels = {"paper": live.spec.exchange or f"feed {live.spec.feed}"}
        return await store_run(bus, paper.run, run_id, owner, labels=labels, segments=segments, live=live)


async def _checked_with_exchange(live: LivePlan, market: MarketConfig) -> LivePlan:
    """With no start given, the run starts with the bar that is forming."""
    interval_ms = duration_ms(live.spec.interval or "")
    async with open_exchange(live.spec.exchange or "", live.spec.url) as exchange:
        exchange.timeframe(interval_ms)
        markets = await exchange.markets(market.symbols, market.kind)
    if market.funded and not all(has_funding(exchange, each) for each in markets.values()):
        raise InputError(f"ccxt cannot fetch {exchange.name}'s funding rates. To go without, set live.funding = false.")
    now = exchange.answered_as_of or now_ms()
    forming_at = now - now % interval_ms if DAY_MS % interval_ms == 0 else now - interval_ms + 1
    start_at = forming_at if live.start_at is None else live.start_at
    if live.end_at is not None and start_at + interval_ms > live.end_at:
        raise InputError(f"market.end leaves no bar to trade after {to_iso(start_at)}. Remove it, or set a later one.")
    return replace(live, start_at=start_at)
