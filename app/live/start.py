"""From a spec to a paper run on the bus."""

from dataclasses import dataclass

from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.data import load_market
from backtape.adapters.exchanges.client import open_exchange
from backtape.adapters.exchanges.history import has_funding
from backtape.adapters.feeds.bar_times import BarTimes
from backtape.adapters.feeds.stream import last_position
from backtape.adapters.processes import now_ms
from backtape.events.base import FORMAT_VERSION
from backtape.events.config import MarketConfig
from backtape.events.control import Owner, RunState
from backtape.events.errors import InputError
from backtape.events.live import Checkpoint, LivePlan
from backtape.events.spec import Spec
from backtape.events.times import DAY_MS, duration_ms, to_iso
from backtape.live.settings import checked_live, completed
from backtape.live.warmup import from_files
from backtape.service.lifecycle.create import Prepared, PreparedMarket, prepare, store_run
from backtape.service.lifecycle.market_times import moment_of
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
    start_at, end_at = moment_of(market.start, utc_offset_ms, False), moment_of(market.end, utc_offset_ms, True)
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
    )
    warmup, checkpoint = from_files(data, config, config.start_at) if data else (None, Checkpoint())
    run = prepare(spec, PreparedMarket(config, warmup, tuple(data.warnings) if data and warmup else ()), is_paper=True)
    warnings = (*run.market.warnings, *run.agent.warnings)
    return PreparedPaper(
        run, LivePlan(spec=live, start_at=start_at, end_at=end_at, warnings=warnings, checkpoint=checkpoint)
    )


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
