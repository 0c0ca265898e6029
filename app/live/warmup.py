"""A paper run's warm-up. The replayer cuts it, so the agent starts with what a backtest would have shown it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from operator import attrgetter

import numpy as np

from backtape.adapters.feeds.bar_times import BarTimes
from backtape.engine.market.columns import BarTable, MarketData
from backtape.engine.market.replayer import Replayer
from backtape.events.config import MarketConfig
from backtape.events.live import Checkpoint
from backtape.events.ticks import Bar, FundingRate, Tick
from backtape.events.times import SECOND_MS, WEEK_MS, to_iso
from backtape.service.lifecycle.market_times import with_days


def from_files(data: MarketData, market: MarketConfig, start_at: int | None) -> tuple[Replayer | None, Checkpoint]:
    """The files' last bars before the start, and a checkpoint in which their later funding, news and actions wait."""
    tables = {}
    for symbol, table in data.bars.items():
        stop = len(table) if start_at is None else int(table.close_at.searchsorted(start_at, "right"))
        if symbol in market.symbols and market.warmup and stop:
            tables[symbol] = table[max(stop - market.warmup, 0) : stop]
    closes = {symbol: int(table.close_at[-1]) for symbol, table in tables.items()}
    through_at = max(closes.values(), default=0)
    rates = [FundingRate(r.symbol, r.at - r.at % SECOND_MS, r.rate) for r in data.funding if r.symbol in market.funded]
    actions = [action for action in data.actions if action.symbol in market.symbols]
    earlier = replace(
        data,
        bars=tables,
        funding=[rate for rate in rates if rate.symbol in tables],
        actions=[action for action in actions if action.symbol in tables],
    )
    last_rates: dict[str, list[int]] = {}
    for rate in rates:
        if rate.at <= closes.get(rate.symbol, 0):
            last_rates[rate.symbol] = [*last_rates.get(rate.symbol, ())[-1:], rate.at]
    rows = [row for row in data.rows if row.symbol in ("", *market.symbols)]
    news_after = through_at or (start_at or 0) - WEEK_MS
    checkpoint = Checkpoint(
        through_at=through_at,
        funding=tuple(rate for rate in rates if rate.at > closes.get(rate.symbol, 0)),
        news=tuple(headline for headline in data.news if headline.published_at + market.news_delay_ms > news_after),
        actions=tuple(action for action in actions if action.at >= closes.get(action.symbol, 0)),
        rows=tuple(row for row in rows if row.known_at > through_at),
        last_bars=tuple(Bar(symbol, *(each[-1].item() for each in t.columns())) for symbol, t in tables.items()),
        last_rates=last_rates,
    )
    if not tables:
        return None, checkpoint
    earlier = with_days(replace(earlier, rows=rows, marks={}), market.calendar, market.timezone, market.rules)
    return Replayer(earlier, news_delay_ms=market.news_delay_ms, version=market.format), checkpoint


def opening(history: Sequence[Tick], first: Tick, market: MarketConfig, times: BarTimes) -> Replayer:
    """The warm-up that `history` holds, and then the first tick that is traded."""
    ticks, has_days = [*history, first], market.rules.periods_on_market_clock
    bars: dict[str, list[Bar]] = {}
    for tick in ticks:
        for bar in tick.bars:
            bars.setdefault(bar.symbol, []).append(bar)
    data = MarketData(
        bars={symbol: _table(own) for symbol, own in bars.items()},
        funding=sorted((rate for tick in ticks for rate in tick.funding), key=attrgetter("at", "symbol")),
        news=sorted((headline for tick in ticks for headline in tick.news), key=attrgetter("published_at")),
        actions=[action for tick in ticks for action in tick.actions],
        reopenings={tick.at: tick.reopens_at for tick in ticks if tick.reopens_at},
        rows=sorted((row for tick in ticks for row in tick.rows), key=attrgetter("known_at")),
        days=list(filter(None, dict.fromkeys(times.day(tick.at) for tick in ticks if has_days))),
    )
    return Replayer(data, first.bars[0].open_at, None, market.warmup, market.news_delay_ms, version=market.format)


def warmup_warnings(history: Sequence[Tick], first: Tick, market: MarketConfig, times: BarTimes) -> Iterator[str]:
    if not market.warmup:
        return
    closes: dict[str, list[tuple[int, int]]] = {symbol: [] for symbol in market.symbols}
    for tick in history:
        for bar in tick.bars:
            closes[bar.symbol].append((bar.open_at, bar.close_at))
    if short := [symbol for symbol, spans in closes.items() if len(spans) < market.warmup]:
        yield f"{', '.join(short[:5])}: fewer bars come before the start than market.warmup ({market.warmup}) asks for."
    for symbol, spans in closes.items():
        for (_, close_at), (open_at, _) in pairwise([*spans[-market.warmup :], (first.bars[0].open_at, first.at)]):
            if open_at > times.next_open(close_at):
                yield f"The warm-up has gaps. First: {symbol} has no bar from {to_iso(close_at)} to {to_iso(open_at)}."
                return


def _table(bars: Sequence[Bar]) -> BarTable:
    return BarTable(*(np.array(list(map(attrgetter(field), bars))) for field in Bar.__struct_fields__[1:]))
