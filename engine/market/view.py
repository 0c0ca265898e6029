"""The market as known so far: a fold of the ticks, so that nothing reachable from here holds the future."""

from collections.abc import Iterable

from backtape.engine.market.intervals import CoarseSeries
from backtape.engine.market.readings import Readings
from backtape.engine.market.series import Series
from backtape.events.config import MarketConfig
from backtape.events.errors import InputError, did_you_mean
from backtape.events.ticks import FundingRate, Headline, Tick
from backtape.events.times import duration_ms


class MarketView:
    def __init__(self, market: MarketConfig) -> None:
        self.market = market
        self.tick = Tick(market.start_at, ())
        self.series = {symbol: Series() for symbol in market.symbols}
        self.headlines: list[Headline] = []
        self.funding: dict[str, list[FundingRate]] = {symbol: [] for symbol in market.symbols}
        self._coarse: dict[tuple[str, str], CoarseSeries] = {}
        self.readings = Readings(self)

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
            if tick.funding or tick.news or tick.actions:
                self.absorb_extras(tick)

    def absorb_extras(self, tick: Tick) -> None:
        """All of a tick but its bars, which have been added already."""
        self.headlines += tick.news
        for rate in tick.funding:
            self.funding[rate.symbol].append(rate)
        for action in tick.actions:
            if action.split != 1:
                self.series[action.symbol].split(action.split)
                self._coarse = {key: merged for key, merged in self._coarse.items() if key[0] != action.symbol}
                self.readings.forget(action.symbol)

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
            if not (length_ms := duration_ms(interval, "interval")):
                raise InputError(f'interval {interval!r} is empty. Ask for one such as "1h".')
            self._coarse[symbol, interval] = CoarseSeries(self.series[symbol], length_ms, self.market)
        return self._coarse[symbol, interval].through(self.tick.reopens_at or self.tick.at)
