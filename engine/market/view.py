"""The market as known so far: a fold of the ticks, so that nothing reachable from here holds the future."""

from bisect import insort
from collections.abc import Iterable
from operator import attrgetter

from backtape.engine.market.clock import NEVER, SessionClock, WallClock, clock_of
from backtape.engine.market.intervals import CoarseSeries
from backtape.engine.market.merged import MergedSeries
from backtape.engine.market.periods import DAY, period_of
from backtape.engine.market.readings import Readings
from backtape.engine.market.schedule import Schedule
from backtape.engine.market.series import Series
from backtape.engine.market.tables import Tables
from backtape.events.config import MarketConfig
from backtape.events.errors import InputError, did_you_mean
from backtape.events.ticks import Bar, FundingRate, Headline, Tick
from backtape.events.times import duration_ms


class MarketView:
    def __init__(self, market: MarketConfig) -> None:
        self.market = market
        self.tick = Tick(market.start_at, ())
        self.series = {symbol: Series() for symbol in market.symbols}
        self.headlines: list[Headline] = []
        self.funding: dict[str, list[FundingRate]] = {symbol: [] for symbol in market.symbols}
        self.tables = Tables(market.tables)
        self.clock = clock_of(market)
        self._ended_after: dict[str, int] = {}  # so many bars
        self.alarm_at = NEVER  # a tick at or after this goes to `absorb_extras`, whatever it holds
        self._marks: dict[str, tuple[Bar | None, Bar]] = {}  # the latest two
        self._day_ends: Schedule | None = None
        self._ended_day = (0, 0)  # a tick's time, and the day that it ended
        self._coarse: dict[tuple[str, str], CoarseSeries | MergedSeries] = {}
        self.readings = Readings(self, market.rules.mean_of_equal_closes_is_exact)

    @property
    def at(self) -> int:
        return self.tick.at

    def absorb(self, ticks: Iterable[Tick]) -> None:
        """Takes in ticks at which nothing trades, such as the warm-up."""
        series = self.series
        for tick in ticks:
            self.tick = tick
            for bar in tick.bars:
                series[bar.symbol].recent.append(bar)
            if tick.funding or tick.news or tick.actions or tick.day or tick.marks or tick.rows or tick.ended:
                self.absorb_extras(tick)

    def absorb_extras(self, tick: Tick) -> bool:
        """All of a tick but its bars, which have been added already. Returns whether the broker has to see it."""
        wakes = bool(tick.funding or tick.news or tick.actions or tick.ended)
        if tick.day:
            self.clock.add(tick.day)
        for mark in tick.marks:
            series = self.series[mark.symbol]
            self._marks[mark.symbol] = self.mark(mark.symbol), mark
            wakes = wakes or mark.low <= series.floor or mark.high >= series.ceiling
        if self._day_ends:
            since = self._day_ends.since
            if self._day_ends.is_due(tick):
                self._ended_day, wakes = (tick.at, self.clock.last_whole_day(since, tick.at)), True
            self.alarm_at = self._day_ends.due_at
        for symbol in tick.ended:
            self._ended_after[symbol] = len(self.series[symbol])
        self.tables.add(tick.rows)
        if tick.news and self.market.rules.rows_cross_the_join:
            for headline in tick.news:  # an extension or a live feed may bring one late
                insort(self.headlines, headline, key=attrgetter("published_at"))
        else:
            self.headlines += tick.news
        for rate in tick.funding:
            self.funding[rate.symbol].append(rate)
        for action in tick.actions:
            if action.split != 1:
                self.series[action.symbol].split(action.split)
                self._coarse = {key: merged for key, merged in self._coarse.items() if key[0] != action.symbol}
                self.readings.forget(action.symbol)
        return wakes

    def watch_day_ends(self) -> None:
        """From now on the broker sees each day's last close."""
        if self._day_ends is None:
            self._day_ends = Schedule(self.clock, DAY, self.market.start_at, self.tick)
            self.alarm_at = self._day_ends.due_at

    @property
    def watches_day_ends(self) -> bool:
        return self._day_ends is not None

    def day_ended(self) -> int | None:
        """The day whose last close this is, in days since 1970. Where the data lacks that bar, the next stands in."""
        at, day = self._ended_day
        return day if at == self.tick.at else None

    def opens_session(self, bar: Bar) -> bool:
        """Whether a symbol's latest bar is its first since the exchange opened, for the day or after lunch."""
        recent = self.series[bar.symbol].recent
        return self.clock.opens_session(bar, recent[-2].close_at if len(recent) > 1 else bar.open_at)

    def mark(self, symbol: str) -> Bar | None:
        """The symbol's latest bar of mark prices."""
        return self._marks[symbol][1] if symbol in self._marks else None

    def mark_before(self, symbol: str) -> Bar | None:
        return self._marks[symbol][0] if symbol in self._marks else None

    @property
    def ended(self) -> set[str]:
        """The symbols whose data has stopped, with `on_data_end = "close"`. An extension may bring one back."""
        return {symbol for symbol, bars in self._ended_after.items() if len(self.series[symbol]) == bars}

    def pack(self) -> None:
        for series in self.series.values():
            series.pack()

    def close(self, symbol: str) -> float:
        return self.series[symbol].recent[-1].close

    def close_before(self, symbol: str) -> float:
        return self.series[symbol].recent[-2].close

    def named(self, symbol: str | None) -> str:
        """The symbol that the agent means; it may leave out the only one."""
        symbols = self.market.symbols
        if symbol is None:
            if len(symbols) > 1:
                raise InputError(f"This run has {len(symbols)} symbols, so name one, such as {symbols[0]!r}.")
            return symbols[0]
        if symbol not in self.series:
            raise InputError(f"{symbol!r} is not in this run's data. {did_you_mean(str(symbol), symbols)}")
        return symbol

    def bars(self, symbol: str, interval: str | None = None) -> Series:
        if interval is None:
            return self.series[symbol]
        if (symbol, interval) not in self._coarse:
            self._coarse[symbol, interval] = self._merged(self.series[symbol], interval)
        return self._coarse[symbol, interval].through(self.tick.reopens_at or self.tick.at)

    def _merged(self, fine: Series, interval: str) -> CoarseSeries | MergedSeries:
        if isinstance(self.clock, WallClock | SessionClock):
            if any(period := period_of(interval, "interval")):
                return MergedSeries(fine, period, self.clock)
        elif length_ms := duration_ms(interval, "interval"):
            return CoarseSeries(fine, length_ms, self.market)
        raise InputError(f'interval {interval!r} is empty. Ask for one such as "1h".')
