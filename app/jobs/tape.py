"""A comparison's ticks. They are stored once and only ever added to, so every model meets the same ones."""

from collections import defaultdict
from contextlib import aclosing

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.engine.market.columns import BarTable, MarketData
from backtape.events.benchmark import Benchmark
from backtape.events.config import ROUND_THE_CLOCK, MarketConfig
from backtape.events.control import SegmentRef
from backtape.events.errors import InputError
from backtape.events.spec import MarketSpec
from backtape.events.ticks import Bar, Waiting
from backtape.events.times import DAY_MS, duration_ms, duration_text, to_datetime, to_iso
from backtape.jobs.days import Day, Finished
from backtape.service.lifecycle.benchmark import joined_benchmark
from backtape.service.lifecycle.create import prepare_market
from backtape.service.lifecycle.join import newer_market, read_played, unfunded_warnings
from backtape.service.lifecycle.market_times import moment_of
from backtape.service.store.segments import load_segments, store_segments

RESTART = 'begin the comparison again with --restart (over HTTP, "restart": true)'
_LONGEST_BREAK_MS = 4 * DAY_MS  # an exchange's weekend with a holiday
_SAME_PRICE = 1e-6


class Cut(Struct, frozen=True, kw_only=True):
    """How ticks are cut from the data. A tape goes on only while all of it holds."""

    symbols: tuple[str, ...]
    kind: str
    calendar: str
    start: int | None
    warmup: int
    news_delay: int
    funding: bool
    news: bool
    actions: bool
    mark: tuple[str, ...] = ()
    data: tuple[str, ...] = ()
    on_data_end: str = "hold"


class Tape(Struct, frozen=True, kw_only=True):
    cut: Cut
    market: MarketConfig
    segments: tuple[SegmentRef, ...]
    days: tuple[Day, ...]
    warnings: tuple[str, ...]
    waiting: Waiting | None = None
    benchmark: Benchmark | None = None
    sources: tuple[str, ...] = ()


def cut_of(market: MarketSpec, data: MarketData) -> Cut:
    return Cut(
        symbols=tuple(sorted(data.bars)),
        kind=market.kind,
        calendar=market.calendar,
        start=moment_of(market.start, data.utc_offset_ms, is_end=False),
        warmup=market.warmup,
        news_delay=duration_ms(market.news_delay, "market.news_delay"),
        funding=market.funding is not None,
        news=market.news is not None,
        actions=market.actions is not None,
        mark=tuple(sorted(data.marks)),
        data=tuple(sorted(market.data)),
        on_data_end=market.on_data_end,
    )


async def store_tape(bus: Bus, tape: Tape) -> str:
    return await bus.content.put("blob", msgspec.json.encode(tape))


async def read_tape(bus: Bus, name: str) -> Tape:
    return msgspec.json.decode(await bus.content.get("blob", name), type=Tape)


async def new_tape(bus: Bus, market: MarketSpec, data: MarketData, finished: Finished) -> Tape:
    """Call it inside `bus.content.pinned()`, as `lengthened` too."""
    cut = cut_of(market, data)
    if not finished.days or finished.days[-1].last_at <= (cut.start or 0):
        prepare_market(market, data)  # a range with no bar at all has its own message
        cause = " ".join(finished.warnings) or "Its bars close in the future."
        raise InputError(f"The data has no finished trading day in the spec's range. {cause} Add data, or widen it.")
    prepared = prepare_market(replace(market, end=to_datetime(finished.days[-1].last_at)), data)
    assert prepared.replayer is not None
    segments = await store_segments(bus, prepared.replayer)
    first_at = next(ref.first_at for ref in segments if not ref.warmup)
    days = tuple(day for day in finished.days if day.last_at >= first_at)
    return Tape(
        cut=cut,
        market=prepared.config,
        segments=segments,
        days=days,
        warnings=prepared.warnings,
        waiting=prepared.waiting,
        benchmark=prepared.benchmark,
        sources=prepared.sources,
    )


def days_beyond(tape: Tape, finished: Finished) -> list[Day]:
    """Ticks that come late for a date that has been played go to the next."""
    last = tape.days[-1]
    return [day for day in finished.days if day.date > last.date and day.last_at > last.last_at]


async def lengthened(bus: Bus, tape: Tape, market: MarketSpec, data: MarketData, finished: Finished) -> Tape:
    if not (days := days_beyond(tape, finished)):
        return tape
    last_at, played = tape.days[-1].last_at, await read_played(bus, tape.segments)
    newer = newer_market(replace(market, end=to_datetime(days[-1].last_at)), data, tape.market, played, tape.waiting)
    assert newer.replayer is not None
    lacking = unfunded_warnings(tape.market, data, last_at)
    if newer.config.start_at - last_at > (0 if market.calendar == ROUND_THE_CLOCK else _LONGEST_BREAK_MS):
        lacking.append(f"There is no bar from {to_iso(last_at)} to {to_iso(newer.config.start_at)}.")
    return replace(
        tape,
        segments=(*tape.segments, *await store_segments(bus, newer.replayer)),
        days=(*tape.days, *days),
        warnings=tuple(dict.fromkeys((*tape.warnings, *newer.warnings, *lacking))),
        waiting=newer.waiting,
        benchmark=joined_benchmark(tape.benchmark, newer.benchmark),
        sources=tuple(dict.fromkeys((*tape.sources, *newer.sources))),
    )


async def check_history(bus: Bus, tape: Tape, data: MarketData) -> list[str]:
    """Refuses data that tells the played days differently. Returns warnings for what it has besides."""
    found, latest = dict.fromkeys(data.bars, 0), dict[str, Bar]()
    async with aclosing(load_segments(bus, tape.segments)) as segments:
        async for _, segment in segments:
            by_symbol = defaultdict(list)
            for bar in segment.bars:
                by_symbol[bar.symbol].append(bar)
            for symbol, bars in by_symbol.items():
                found[symbol] += _count_matches(bars, data.bars[symbol])
                latest[symbol] = bars[-1]
    last_at, late = tape.days[-1].last_at, 0
    for symbol, table in data.bars.items():
        since = max(int(table.open_at.searchsorted(tape.cut.start or 0)) - tape.cut.warmup, 0)
        late += max(int(table.close_at.searchsorted(last_at, "right")) - since - found[symbol], 0)
        if symbol in latest and tape.cut.calendar == ROUND_THE_CLOCK:
            _check_length(latest[symbol], table)
    if late:
        return [f"The data has {late:,} more bars up to {tape.days[-1].date} than were played. To use them, {RESTART}."]
    if all(table.close_at[-1] < last_at for table in data.bars.values()):
        return [f"The data ends before {tape.days[-1].date}, which the comparison has reached on its stored ticks."]
    return []


def _count_matches(bars: list[Bar], table: BarTable) -> int:
    """A bar that the data no longer has is no fault: files may hold only the latest days."""
    stored = np.array([(bar.open_at, bar.close_at, bar.open, bar.high, bar.low, bar.close) for bar in bars])
    rows = table.close_at.searchsorted(stored[:, 0], "right").clip(max=len(table) - 1)
    given = np.column_stack([column[rows] for column in table.columns()[:6]])
    overlaps = (given[:, 0] < stored[:, 1]) & (given[:, 1] > stored[:, 0])
    is_same = (given[:, :2] == stored[:, :2]).all(axis=1)
    is_same &= np.isclose(given[:, 2:], stored[:, 2:], rtol=_SAME_PRICE, atol=0).all(axis=1)
    if len(differing := np.flatnonzero(overlaps & ~is_same)):
        bar = bars[differing[0]]
        raise InputError(
            f"{bar.symbol}'s bar that closes at {to_iso(bar.close_at)} differs in the data from the one that the "
            f"models have traded (close {bar.close}, and now {given[differing[0], 5]}). Its history was restated, or "
            f"the bars have another length. Restore the data, or {RESTART}."
        )
    return int(overlaps.sum())


def _check_length(last: Bar, table: BarTable) -> None:
    if (row := int(table.close_at.searchsorted(last.close_at, "right"))) < len(table):
        length_ms, played_ms = int(table.close_at[row] - table.open_at[row]), last.close_at - last.open_at
        if abs(length_ms - played_ms) > played_ms / 8:  # months differ by less
            raise InputError(
                f"{last.symbol}'s bars have lasted {duration_text(played_ms)}, and the new ones last "
                f"{duration_text(length_ms)}. Give bars of the same length, or {RESTART}."
            )
