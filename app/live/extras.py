"""Funding, news, corporate actions and rows of tables, each waiting for the tick that a backtest would give it to."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Sequence
from operator import attrgetter
from zlib import crc32

import msgspec

from backtape.engine.market.join import time_of
from backtape.events.live import Checkpoint
from backtape.events.ticks import Bar, CorporateAction, FundingRate, Headline, TableRow

_REMEMBERED = 200  # headlines and actions that a restart still knows as repeats
_at = attrgetter("at")
_published_at = attrgetter("published_at")
_known_at = attrgetter("known_at")


class Extras:
    def __init__(self, symbols: Sequence[str], news_delay_ms: int, checkpoint: Checkpoint) -> None:
        self._news_delay_ms = news_delay_ms
        self._rates = {symbol: [rate for rate in checkpoint.funding if rate.symbol == symbol] for symbol in symbols}
        self._last_rates = {symbol: list(stamps) for symbol, stamps in checkpoint.last_rates.items()}
        self._news = list(checkpoint.news)
        self._actions = list(checkpoint.actions)
        self._rows = list(checkpoint.rows)
        self._seen = dict.fromkeys([*map(_mark, checkpoint.news), *map(_mark, checkpoint.actions), *checkpoint.seen])

    def add_rate(self, rate: FundingRate) -> bool:
        """Whether it is new. One that is no later than a settled one counts as a repeat."""
        waiting = self._rates[rate.symbol]
        index = bisect_left(waiting, rate.at, key=_at)
        if rate.at <= self.last_settled_at(rate.symbol) or (index < len(waiting) and waiting[index].at == rate.at):
            return False
        waiting.insert(index, rate)
        return True

    def add(self, item: Headline | CorporateAction | TableRow) -> bool:
        """Whether it is new."""
        if (mark := _mark(item)) in self._seen:
            return False
        self._seen[mark] = None
        if isinstance(item, Headline):
            insort(self._news, item, key=_published_at)
        elif isinstance(item, TableRow):
            insort(self._rows, item, key=_known_at)
        else:
            insort(self._actions, item, key=attrgetter("at", "symbol"))
        return True

    def last_settled_at(self, symbol: str) -> int:
        return self._last_rates.get(symbol, [0])[-1]

    def awaits_rate(self, bar: Bar) -> bool:
        """Whether, at the spacing of the last two payments, one that has not come falls in this bar."""
        stamps = [*self._last_rates.get(bar.symbol, ()), *map(_at, self._rates_through(bar))]
        return len(stamps) > 1 and bar.open_at < 2 * stamps[-1] - stamps[-2] <= bar.close_at

    def take_rates(self, bars: Sequence[Bar]) -> list[FundingRate]:
        taken = []
        for bar in bars:
            if due := self._rates_through(bar):
                del self._rates[bar.symbol][: len(due)]
                self._last_rates[bar.symbol] = [*self._last_rates.get(bar.symbol, ()), *map(_at, due)][-2:]
                taken += due
        return sorted(taken, key=attrgetter("at", "symbol"))

    def take_news(self, at: int) -> list[Headline]:
        count = bisect_right(self._news, at - self._news_delay_ms, key=_published_at)
        taken = self._news[:count]
        del self._news[:count]
        return taken

    def take_rows(self, at: int) -> list[TableRow]:
        count = bisect_right(self._rows, at, key=_known_at)
        taken = self._rows[:count]
        del self._rows[:count]
        return taken

    def take_actions(self, bars: Sequence[Bar]) -> list[CorporateAction]:
        closes = {bar.symbol: bar.close_at for bar in bars}
        taken = [action for action in self._actions if action.at < closes.get(action.symbol, 0)]
        self._actions = [action for action in self._actions if action not in taken]
        return taken

    def saved_in(self, checkpoint: Checkpoint) -> Checkpoint:
        return msgspec.structs.replace(
            checkpoint,
            funding=tuple(rate for waiting in self._rates.values() for rate in waiting),
            last_rates=dict(self._last_rates),
            news=tuple(self._news),
            actions=tuple(self._actions),
            rows=tuple(self._rows),
            seen=tuple(self._seen)[-_REMEMBERED:],
        )

    def _rates_through(self, bar: Bar) -> list[FundingRate]:
        waiting = self._rates[bar.symbol]
        return waiting[: bisect_right(waiting, bar.close_at, key=_at)]


def _mark(item: Headline | CorporateAction | TableRow) -> int:
    """With the time in it, two different items all but never share one."""
    return time_of(item) % 2**31 << 32 | crc32(msgspec.json.encode(item))
