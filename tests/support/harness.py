"""Drives the replayer, the engine and the projections over typed bars, in memory and with no bus."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from unittest.mock import patch

import numpy as np

from backtape.adapters.frames import frame_of
from backtape.adapters.market_days import days_of_bars
from backtape.engine.core import Engine
from backtape.engine.journal import Journal
from backtape.engine.market import replayer as replayer_module
from backtape.engine.market.columns import BarTable, MarketData
from backtape.engine.market.periods import Period, period_of
from backtape.engine.market.replayer import Replayer
from backtape.engine.recorded_agent import RecordedAgent
from backtape.engine.rehearsal import Supplied
from backtape.events.base import FORMAT_VERSION
from backtape.events.codec import encode_ticks
from backtape.events.config import AgentConfig, BrokerConfig, MarketConfig, RiskConfig, RunConfig, SignalConfig
from backtape.events.digest import content_name
from backtape.events.rules import rules_of
from backtape.events.sections import converted
from backtape.events.spec import BrokerSpec, RiskSpec, SignalSpec
from backtape.events.ticks import FundingRate, MarketDay
from backtape.events.times import DAY_MS, HOUR_MS, to_ms
from backtape.projections.curve import closes_of
from backtape.projections.report import Projector

START = to_ms("2025-01-06T00:00:00Z")  # a Monday
FREE = {"maker_bps": 0.0, "taker_bps": 0.0, "slippage_bps_per_million": 0.0, "liquidation_penalty_bps": 0.0}


def hour(count):
    return START + round(count * HOUR_MS)


def rate(at_hour, value, symbol="BTC"):
    return FundingRate(symbol, hour(at_hour), value)


def table(rows, length_ms=HOUR_MS, start=START, opens=None):
    """A row is one price, or (open, high, low, close) with an optional volume, or None for a gap."""
    opens = opens or [start + index * length_ms for index in range(len(rows))]
    present = [(at, row) for at, row in zip(opens, rows, strict=True) if row is not None]
    full = [(*row, 1)[:5] if isinstance(row, tuple) else (row, row, row, row, 1) for _, row in present]
    assert all(low <= min(first, last) and high >= max(first, last) for first, high, low, last, _ in full)
    open_at = np.array([at for at, _ in present], dtype=np.int64)
    return BarTable(open_at, open_at + length_ms, *np.array(full, dtype=np.float64).T.copy())


def tables_of(bars):
    by_symbol = bars if isinstance(bars, dict) else {"BTC": bars}
    return {symbol: rows if isinstance(rows, BarTable) else table(rows) for symbol, rows in by_symbol.items()}


def sessions(rows, per_day=1):
    """Arguments for `play`: the rows as BTC's bars in New York's winter sessions, on weekdays from START."""
    rows, session_ms = list(rows), hour(21) - hour(14.5)
    opens = [hour((day + day // 5 * 2) * 24 + 14.5) for day in range(len(rows) // per_day + 1)]
    length_ms = session_ms // per_day
    bar_opens = [at + index * length_ms for at in opens for index in range(per_day)][: len(rows)]
    return {
        "bars": table(rows, length_ms, opens=bar_opens),
        "reopenings": {at + session_ms: following for at, following in pairwise(opens)},
        "days": [_session(at, at + session_ms, following) for at, following in pairwise([*opens, opens[-1] + DAY_MS])],
        "kind": "spot",
        "calendar": "XNYS",
        "utc_offset_ms": -5 * HOUR_MS,
    }


def _session(opens_at, closes_at, next_opens_at):
    midnight = opens_at // DAY_MS * DAY_MS + 5 * HOUR_MS
    return MarketDay(opens_at // DAY_MS, next_opens_at // DAY_MS, opens_at, closes_at, midnight, midnight + DAY_MS)


def mirrored(side, prices):
    """A buyer's price, row or rows as they are for `side`: for a seller, reflected about 100."""
    if side in ("buy", "long") or prices is None:
        return prices
    if isinstance(prices, list):
        return [mirrored(side, row) for row in prices]
    if isinstance(prices, tuple):
        return (200 - prices[0], 200 - prices[2], 200 - prices[1], 200 - prices[3], *prices[4:])
    return 200 - prices


class Script:
    """Takes the given step at each numbered decision, counting from 0, and keeps what the steps return."""

    def __init__(self, steps):
        self.steps = steps
        self.results = []
        self.asked_at = []

    def decide(self, ctx):
        step = self.steps if callable(self.steps) else self.steps.get(len(self.asked_at))
        self.asked_at.append(to_ms(ctx.now))
        if step:
            self.results.append(step(ctx))


def first(step):
    return {0: step}


@dataclass
class Played:
    engine: Engine
    agent: object
    entries: list
    segments: list
    first_config: RunConfig

    @property
    def events(self):
        return [entry.event for entry in self.entries]

    @property
    def lines(self):
        return [entry.line for entry in self.entries]

    @cached_property
    def report(self):
        projector = Projector(self.first_config)
        projector.add(self.events)
        for segment in self.segments:
            projector.add_closes(closes_of(segment))
        return projector.report(None, None, 0, ())

    @property
    def metrics(self):
        return self.report.summary.metrics

    @property
    def trades(self):
        return self.report.tables.trades

    @property
    def results(self):
        return self.agent.results

    @property
    def equity(self):
        return float(self.events[-1].equity)

    @property
    def fills(self):
        """Each as (the number of its hourly bar, its side, its price)."""
        return [((fill.at - START) // HOUR_MS - 1, fill.side, float(fill.price)) for fill in self.of("fill")]

    def of(self, kind):
        return [event for event in self.events if event.type == kind]

    def field(self, kind, name):
        return [getattr(event, name) for event in self.of(kind)]


def play(
    bars,
    agent=None,
    *,
    funding=(),
    news=(),
    actions=(),
    marks=None,
    rows=(),
    on_data_end="hold",
    reopenings=None,
    days=None,
    timezone=None,
    kind="perp",
    calendar="24/7",
    utc_offset_ms=0,
    start=None,
    end=None,
    warmup=0,
    every=None,
    risk=None,
    signals=None,
    turns=(),
    fast_forward=True,
    segment_bars=replayer_module.SEGMENT_BARS,
    pauses=(),
    recorded=(),
    may_fail=False,
    version=FORMAT_VERSION,
    **broker,
):
    """`bars` and `marks` are BTC's rows or table, or these by symbol. Other keywords are the (free) broker's."""
    tables, marks = tables_of(bars), tables_of(marks or {})
    data = MarketData(tables, funding, news, actions, reopenings or {}, utc_offset_ms, marks=marks, rows=rows)
    if rules_of(version).periods_on_market_clock:
        data = replace(data, reopenings={}, days=days or days_of_bars(calendar, timezone, tables.values()))
    period = period_of(every, "every") if every else Period()
    with patch.object(replayer_module, "SEGMENT_BARS", segment_bars):
        replayer = Replayer(
            data, start, end, warmup, news_delay_ms=60_000, names_ended=on_data_end == "close", version=version
        )
    config = RunConfig(
        market=MarketConfig(
            symbols=replayer.symbols,
            start_at=replayer.start_at,
            kind=kind,
            calendar=calendar,
            utc_offset_ms=utc_offset_ms,
            funded=tuple(sorted({each.symbol for each in funding})),
            warmup=warmup,
            format=version,
            marked=tuple(sorted(marks)),
            tables=tuple(sorted({row.table for row in rows})),
            on_data_end=on_data_end,
        ),
        agent=AgentConfig(name="test", every_ms=period.ms or None, every_months=period.months or None),
        broker=converted(BrokerSpec(**FREE | broker), BrokerConfig),
        risk=converted(RiskSpec(**risk or {}), RiskConfig),
        signals=converted(SignalSpec(**signals or {}), SignalConfig),
    )
    agent = agent if hasattr(agent, "decide") else Script(agent or {})
    turns = turns(config) if callable(turns) else turns
    supplied = agent if isinstance(agent, Supplied | RecordedAgent) else Supplied(agent, frame_of=frame_of)
    agents = [supplied] * (1 + sum(turn.type == "run_forked" for turn in turns))
    engine = Engine(config, agents, Journal(recorded), turns, fast_forward=fast_forward)
    segments = _finish(_drive(engine, replayer, sorted(pauses)))
    if engine.last_failure and not may_fail:
        raise engine.last_failure
    return Played(engine, agent, engine.journal.take(), segments, config)


async def _drive(engine, replayer, pauses):
    traded = []
    for number in range(len(replayer)):
        segment = replayer.segment(number)
        ref = segment.ref(content_name(encode_ticks(segment.ticks)), replayer.is_warmup(number))
        traded += [] if ref.warmup else [segment]
        index = 0
        while index < ref.ticks and not engine.stopped:
            engine.pause = False
            index = await engine.advance(ref, segment, index, pauses.pop(0) if pauses else None)
    engine.complete()
    return traded


def _finish(coroutine):
    """With no bus there is nothing to wait for, so no event loop is needed."""
    while True:
        try:
            coroutine.send(None)
        except StopIteration as finished:
            return finished.value
