"""From live bars in any order to ticks in time order. It is handed its time, and reads no clock."""

from collections import deque
from heapq import heappop, heappush

from msgspec.structs import replace

from backtape.adapters.feeds.bar_times import BarTimes
from backtape.adapters.feeds.messages import Item
from backtape.adapters.soundness import flaw_in
from backtape.events.config import MarketConfig
from backtape.events.live import Checkpoint, LivePlan
from backtape.events.ticks import Bar, CorporateAction, FundingRate, Headline, TableRow, Tick
from backtape.events.times import HOUR_MS, WEEK_MS, duration_ms, to_iso
from backtape.live.extras import Extras
from backtape.live.faults import Troubles

_REMEMBERED_GAPS = 50
_LONGEST_WITHOUT_RATE_MS = 12 * HOUR_MS


class Assembler:
    """A tick is ready when it follows the last and lacks nothing, or else `live.grace` after its first bar came."""

    def __init__(self, plan: LivePlan, market: MarketConfig) -> None:
        saved = self._saved = plan.checkpoint
        self.market = market
        self._delays_ms = plan.delays_ms
        self.times = BarTimes(market.calendar, duration_ms(plan.spec.interval or ""), market.timezone)
        self.grace_ms = duration_ms(plan.spec.grace)
        self.troubles = Troubles(saved.troubles)
        self.extras = Extras(market.symbols, market.news_delay_ms, saved)
        self.stream, self.position = saved.stream, saved.position
        self.through_at, self.traded_from, self.is_over = saved.through_at, saved.traded_from, saved.is_over
        self.start_at, self.end_at = plan.start_at or 0, plan.end_at
        self.ready: list[Tick] = []
        # The ticks before the start: enough for the warm-up, and for the week of news that a first tick brings.
        self.history: deque[Tick] = deque(maxlen=2 * market.warmup + WEEK_MS // self.times.interval_ms + 1)
        self.warmup_lacking = 0  # ticks that are yet to go to the warm-up, whenever they come
        self._last_bars = {bar.symbol: bar for bar in saved.last_bars}
        self._gaps = deque(saved.gaps, maxlen=_REMEMBERED_GAPS)
        self._waiting: dict[int, dict[str, Bar]] = {}
        self._arrivals: dict[int, int] = {}
        self._closes: list[int] = []  # a heap of the keys of those two
        for arrived_at, bar in saved.bars:
            self._add_bar(bar, arrived_at)

    @property
    def is_waiting(self) -> bool:
        return bool(self._closes)

    def admit(self, item: Item, arrived_at: int) -> None:
        if isinstance(item, Headline):
            self.extras.add(item)
        elif isinstance(item, TableRow):
            self._add_row(item)
        elif item.symbol not in self.market.symbols:
            self.troubles.mention("feed_other_symbol", item.symbol, f"{item.symbol[:80]!r} is not in live.symbols")
        elif isinstance(item, CorporateAction):
            if self.extras.add(item) and self._was_played(item.symbol, item.at + 1):
                self.troubles.note("late_action", describe(item))
        elif flaw := flaw_in(item):
            self.troubles.note("malformed", f"{describe(item)}: {flaw}")
        elif isinstance(item, Bar):
            self._add_bar(item, arrived_at)
        elif item.symbol in self.market.funded and self.extras.add_rate(item):
            self._check_rate_is_in_time(item)

    def release(self, now: int | None = None) -> None:
        """Pass `now` only once all that the source had by then has been admitted."""
        while self._closes and not self.is_over:
            close_at = self._closes[0]
            bars = [bar for _, bar in sorted(self._waiting[close_at].items())]
            if not self._lacks_nothing(bars) and (now is None or now < self._arrivals[close_at] + self.grace_ms):
                return
            del self._waiting[heappop(self._closes)], self._arrivals[close_at]
            if self.end_at is not None and close_at > self.end_at:
                self.end()
            elif bars[0].open_at < self.through_at:
                self._refuse_overlap(bars[0])
            else:
                self._release(close_at, bars)

    def end(self) -> None:
        """No further bar will close by the run's end."""
        self.is_over = True
        for symbol, bar in self._last_bars.items():
            if self.end_at is not None and self.times.next_close(bar.close_at) <= self.end_at:
                self._note_gap(symbol, bar.close_at, self.end_at)

    def checkpoint(self) -> Checkpoint:
        return replace(
            self.extras.saved_in(self._saved),
            stream=self.stream,
            position=self.position,
            through_at=self.through_at,
            traded_from=self.traded_from,
            is_over=self.is_over,
            bars=tuple((self._arrivals[at], bar) for at, bars in self._waiting.items() for bar in bars.values()),
            last_bars=tuple(self._last_bars.values()),
            gaps=tuple(self._gaps),
            troubles=dict(self.troubles.first_cases),
        )

    def warnings(self) -> list[str]:
        lacking = [symbol for symbol in self.market.funded if not self.extras.last_settled_at(symbol)]
        unfunded = [f"No funding rate has come for {', '.join(lacking[:5])}, so none was paid."] if lacking else []
        return [*self.troubles.warnings(), *unfunded]

    def _add_row(self, row: TableRow) -> None:
        if row.table not in self.market.tables:
            self.troubles.note("malformed", f"a row is for {row.table[:80]!r}, which is not a table in market.data")
        elif row.symbol and row.symbol not in self.market.symbols:
            self.troubles.mention("feed_other_symbol", row.symbol, f"{row.symbol[:80]!r} is not in live.symbols")
        else:
            delay_ms = self._delays_ms.get(row.table, 0)
            self.extras.add(replace(row, known_at=row.known_at + delay_ms, delay_ms=delay_ms))

    def _add_bar(self, bar: Bar, arrived_at: int) -> None:
        known = self._waiting.get(bar.close_at, {}).get(bar.symbol) or self._last_bars.get(bar.symbol)
        if known is not None and known.close_at == bar.close_at:
            if known != bar:
                self.troubles.note("conflict", describe(bar))
        elif bar.close_at > self.through_at:
            if bar.close_at not in self._waiting:
                self._waiting[bar.close_at], self._arrivals[bar.close_at] = {}, arrived_at
                heappush(self._closes, bar.close_at)
            self._waiting[bar.close_at][bar.symbol] = bar
        elif any(symbol == bar.symbol and since <= bar.open_at < until for symbol, since, until in self._gaps):
            self.troubles.note("late", describe(bar))
        else:
            case = f"{describe(bar)} is no later than the last tick, {to_iso(self.through_at)}"
            self.troubles.mention("feed_repeat", "", case)

    def _lacks_nothing(self, bars: list[Bar]) -> bool:
        follows = not self.through_at or bars[0].open_at <= self.times.next_open(self.through_at)
        return follows and len(bars) == len(self.market.symbols) and not any(map(self.extras.awaits_rate, bars))

    def _release(self, at: int, bars: list[Bar]) -> None:
        if self.traded_from is not None:
            self._note_gaps(at, bars)
        elif bars[0].open_at >= self.start_at and len(self.history) >= self.warmup_lacking:
            self.traded_from = bars[0].open_at
            self._note_gaps(at, bars)
        # What is from before a symbol's first bar has no tick, as in a backtest.
        since = {bar.symbol: 0 if bar.symbol in self._last_bars else bar.open_at for bar in bars}
        tick = Tick(
            at,
            tuple(bars),
            tuple(rate for rate in self.extras.take_rates(bars) if rate.at > since[rate.symbol]),
            tuple(self.extras.take_news(at)),
            tuple(action for action in self.extras.take_actions(bars) if action.at >= since[action.symbol]),
            rows=() if self.traded_from is None else tuple(self.extras.take_rows(at)),
        )
        if not self.market.rules.periods_on_market_clock:
            tick = replace(tick, reopens_at=self.times.reopens_at(at))
        elif (day := self.times.day(at)) and day.begins_at >= self.through_at:
            tick = replace(tick, day=day)
        (self.history if self.traded_from is None else self.ready).append(tick)
        self.through_at = at
        self._last_bars.update((bar.symbol, bar) for bar in bars)
        self._check_funding_goes_on(at)
        self.is_over = self.end_at is not None and self.times.next_close(at) > self.end_at

    def _note_gaps(self, at: int, bars: list[Bar]) -> None:
        open_at, present = bars[0].open_at, {bar.symbol for bar in bars}
        is_first = open_at == self.traded_from
        due_at = open_at if is_first else min(self.times.next_open(self.through_at), open_at)
        for symbol in self.market.symbols:
            if (until := open_at if symbol in present else at) > due_at:
                self._note_gap(symbol, due_at, until)

    def _note_gap(self, symbol: str, since: int, until: int) -> None:
        self._gaps.append((symbol, since, until))
        self.troubles.note("gap", f"{symbol} has no bar from {to_iso(since)} to {to_iso(until)}")

    def _refuse_overlap(self, bar: Bar) -> None:
        self.troubles.note("malformed", f"{describe(bar)} overlaps the tick at {to_iso(self.through_at)}")

    def _was_played(self, symbol: str, at: int) -> bool:
        last = self._last_bars.get(symbol)
        return self.traded_from is not None and last is not None and self.traded_from < at <= last.close_at

    def _check_rate_is_in_time(self, rate: FundingRate) -> None:
        if self._was_played(rate.symbol, rate.at):
            self.troubles.note("late_rate", describe(rate))

    def _check_funding_goes_on(self, at: int) -> None:
        for symbol in self.market.funded if self.traded_from is not None else ():
            if (last_at := self.extras.last_settled_at(symbol)) and at - last_at > _LONGEST_WITHOUT_RATE_MS:
                self.troubles.note("no_rate", f"{symbol} had no rate for 12 hours after {to_iso(last_at)}", once=True)


def describe(item: Bar | FundingRate | CorporateAction) -> str:
    if isinstance(item, Bar):
        return f"{item.symbol[:80]}'s bar that opens at {to_iso(item.open_at)}"
    return f"{item.symbol[:80]}'s {'rate' if isinstance(item, FundingRate) else 'action'} at {to_iso(item.at)}"
