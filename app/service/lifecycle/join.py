"""The ticks that newer data adds to a run or to a job's tape: those that a run straight through would have had."""

from collections.abc import Iterator, Sequence
from contextlib import aclosing, suppress
from dataclasses import replace
from itertools import pairwise
from statistics import median_low

import msgspec

from backtape.adapters.bus import Bus
from backtape.adapters.data import load_market
from backtape.engine.market.columns import MarketData
from backtape.engine.market.join import Played, time_of, with_waiting
from backtape.events.config import MarketConfig
from backtape.events.control import SegmentRef
from backtape.events.errors import InputError
from backtape.events.rules import Rules, needs_a_new_run
from backtape.events.spec import MarketSpec
from backtape.events.ticks import CorporateAction, FundingRate, Waiting
from backtape.events.times import DAY_MS, duration_text, to_iso
from backtape.service.lifecycle.benchmark import load_benchmark
from backtape.service.lifecycle.create import PreparedMarket, prepare_market
from backtape.service.lifecycle.market_times import with_days
from backtape.service.lifecycle.source_names import source_names
from backtape.service.store.segments import load_segments


async def read_played(bus: Bus, refs: Sequence[SegmentRef]) -> Played:
    played = Played()
    async with aclosing(load_segments(bus, refs)) as segments:
        async for _, segment in segments:
            played.add(segment)
    return played


def load_newer(spec: MarketSpec, played: Played, rules: Rules) -> MarketData:
    """A file with a single bar, as a daily update has, does not show its length. It is taken to be the run's."""

    def load(own: MarketSpec) -> MarketData:
        return load_market(own, played.last_bars, actions_inside_bars=rules.actions_fall_inside_long_bars)

    try:
        return load(spec)
    except InputError:
        if spec.interval is None and len(played.latest_times) > 1:
            with suppress(InputError):
                data = load(msgspec.structs.replace(spec, interval=_usual_interval(played)))
                if any(len(table) == 1 for table in data.bars.values()):
                    return data
        raise


def _usual_interval(played: Played) -> str:
    step_ms = median_low(later - earlier for earlier, later in pairwise(played.latest_times))
    days = round(step_ms / DAY_MS)
    return f"{round(days / 30.4)}mo" if days > 24 else f"{days}d" if step_ms > 0.9 * DAY_MS else duration_text(step_ms)


def newer_market(
    spec: MarketSpec, data: MarketData, logged: MarketConfig, played: Played, waiting: Waiting | None
) -> PreparedMarket:
    """The run keeps its format, its clock, its news delay and its `on_data_end`, whatever `spec` says of them."""
    rules = logged.rules
    _check_same_kinds(spec, data, logged)
    spec = msgspec.structs.replace(
        spec,
        start=None,
        news_delay=duration_text(logged.news_delay_ms),
        on_data_end=logged.on_data_end,
        timezone=logged.timezone,
    )
    data = with_days(data, logged.calendar, logged.timezone, rules)
    newer = _joined(msgspec.structs.replace(spec, benchmark=None), data, logged, played, waiting)
    assert newer.replayer is not None
    # From the run's start, since the spec may name one that the run did not have.
    interval = spec.interval or (_usual_interval(played) if len(played.latest_times) > 1 else None)
    benchmark, doubts = load_benchmark(
        spec, logged.symbols, logged.start_at, newer.replayer.end_at, extends=True, interval=interval
    )
    return replace(newer, warnings=(*newer.warnings, *doubts), benchmark=benchmark, sources=source_names(spec))


def _joined(
    spec: MarketSpec, data: MarketData, logged: MarketConfig, played: Played, waiting: Waiting | None
) -> PreparedMarket:
    if not logged.rules.rows_cross_the_join:
        newer = prepare_market(spec, data, played.at, logged.format)
        return replace(newer, warnings=(*newer.warnings, *_lost_at_the_join(data, played)))
    newer = prepare_market(spec, with_waiting(data, waiting or Waiting()), played.at, logged.format, played)
    assert newer.replayer is not None
    warnings = [*newer.warnings, *_missed(newer.replayer.too_late)]
    if absent := [symbol for symbol in logged.symbols if symbol not in data.bars and symbol not in played.ended]:
        warnings.append(f"The newer data has no bars of {', '.join(absent[:5])}, after {to_iso(played.at)}.")
    warnings += [
        f"The table {name} has no rows after {to_iso(played.at)}: the newer spec lacks [market.data.{name}]."
        for name in logged.tables
        if name not in spec.data
    ]
    return replace(newer, warnings=tuple(warnings))


def unfunded_warnings(logged: MarketConfig, data: MarketData, last_at: int) -> list[str]:
    """Of the newer data alone: a rate that the older files left waiting covers only the join."""
    funded = {rate.symbol for rate in data.funding}
    unfunded = [symbol for symbol in logged.funded if symbol in data.bars and symbol not in funded]
    return [f"{symbol} has no funding rates after {to_iso(last_at)}." for symbol in unfunded]


def _check_same_kinds(spec: MarketSpec, data: MarketData, logged: MarketConfig) -> None:
    """These are in the config with which the run began."""
    if not logged.rules.rows_cross_the_join and (spec.mark is not None or spec.data):
        raise needs_a_new_run("market.data" if spec.data else "market.mark")
    for name in spec.data.keys() - logged.tables:
        raise InputError(f"market.data.{name}: the run began without this table. Leave it out, or start a new run.")
    for symbol in sorted(data.bars):
        if symbol in logged.marked and symbol not in data.marks:
            raise InputError(
                f"market.mark: the run has mark prices for {symbol}, and the newer data has none. Add them."
            )
        if symbol in data.marks and symbol not in logged.marked:
            raise InputError(
                f"market.mark: the run began without mark prices for {symbol}. Leave them out, or start a new run."
            )


def _lost_at_the_join(data: MarketData, played: Played) -> Iterator[str]:
    closes = {symbol: bar.close_at for symbol, bar in played.last_bars.items()}
    if lost := [rate for rate in played.unseen(data.funding) if time_of(rate) == closes.get(rate.symbol)]:
        yield (
            f"Funding that fell due where the run was extended was not paid ({len(lost):,}, the first for "
            f"{lost[0].symbol} at {to_iso(lost[0].at)}): the run keeps the rules of format 1. Run the spec again."
        )


def _missed(items: Sequence[FundingRate | CorporateAction]) -> Iterator[str]:
    for kind, what in ((FundingRate, "funding rates"), (CorporateAction, "splits or dividends")):
        if own := [item for item in items if isinstance(item, kind)]:
            yield (
                f"The newer data has {what} for bars that were already played without them ({len(own):,}, the first "
                f"for {own[0].symbol} at {to_iso(own[0].at)}). They were left out. To use them, start a new run."
            )
