"""Gives all that is not a traded bar to its tick: the first at which it could be known."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import repeat
from typing import Any

import numpy as np

from backtape.engine.market.columns import MarketData, Times
from backtape.engine.market.join import Item, Played, T, time_of
from backtape.events.ticks import Bar, CorporateAction, FundingRate, Waiting
from backtape.events.times import WEEK_MS

_EARLIER_NEWS_MS = WEEK_MS  # how far back the headlines that a first tick brings may go
_WAITING_MS = WEEK_MS  # how far beyond the last tick the files' rows are kept for an extension


class TickExtras:
    """`rows` are each symbol's bars in the ticks. Newer ticks follow `after`; format 2 gives `played` too."""

    def __init__(
        self, data: MarketData, rows: Mapping[str, slice], tick_at: Times, after: int | None, played: Played | None
    ) -> None:
        self._data, self._rows, self._tick_at, self._after, self._played = data, rows, tick_at, after, played
        self._by_tick: dict[int, dict[str, Any]] = defaultdict(dict)
        self._waiting: dict[str, list[Any]] = defaultdict(list)
        self.too_late: list[FundingRate | CorporateAction] = []  # for bars that the run has played without them

    def by_tick(self) -> dict[int, dict[str, Any]]:
        return {
            tick: {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
            for tick, fields in sorted(self._by_tick.items())
        }

    def waiting(self) -> Waiting | None:
        return Waiting(**{name: tuple(items) for name, items in self._waiting.items()}) if self._waiting else None

    def add_payments(self) -> None:
        for rate in self._unseen(self._data.funding):
            stamped = FundingRate(rate.symbol, time_of(rate), rate.rate)
            self._add_to_bar("funding", stamped, stamped.at)
        for action in self._unseen(self._data.actions):
            self._add_to_bar("actions", action, action.at + 1)

    def add_news(self, delay_ms: int, first_open_at: int) -> None:
        earliest = first_open_at if self._after is None else self._after
        if self._after is None or self._played:
            earliest -= _EARLIER_NEWS_MS
        for headline in self._unseen(self._data.news):
            if (known_at := headline.published_at + delay_ms) > earliest:
                self._add("news", headline, known_at)

    def add_table_rows(self) -> None:
        for row in self._unseen(self._data.rows):
            self._add("rows", row, row.known_at)

    def add_days(self, first_traded: int) -> None:
        """The first traded tick repeats its day, for those who read no warm-up."""
        days, tick_at = self._data.days, self._tick_at
        firsts = tick_at.searchsorted([day.begins_at for day in days], "right").tolist()
        stops = tick_at.searchsorted([day.ends_at for day in days], "right").tolist()
        for day, first, stop in zip(days, firsts, stops, strict=True):
            for tick in (first, first_traded):
                if first <= tick < stop:
                    self._by_tick[tick]["day"] = day
        for close_at, reopens_at in self._data.reopenings.items():
            tick = int(tick_at.searchsorted(close_at))
            if tick < len(tick_at) and tick_at[tick] == close_at:
                self._by_tick[tick]["reopens_at"] = int(reopens_at)

    def add_marks(self) -> None:
        for symbol, marks in sorted(self._data.marks.items()):
            own = np.isin(marks.close_at, self._data.bars[symbol].close_at[self._rows[symbol]])
            ticks = self._tick_at.searchsorted(marks.close_at[own]).tolist()
            bars = map(Bar, repeat(symbol), *(column[own].tolist() for column in marks.columns()))
            for tick, bar in zip(ticks, bars, strict=True):
                self._by_tick[tick].setdefault("marks", []).append(bar)

    def add_ended(self) -> None:
        """A symbol has ended if the files hold no later bar of it, within the run's range or beyond."""
        tables, played = self._data.bars, self._played
        last_closes = {symbol: bar.close_at for symbol, bar in played.last_bars.items()} if played else {}
        for symbol, rows in self._rows.items():
            if rows.stop < len(tables[symbol]):
                last_closes.pop(symbol, None)
            elif rows.start < rows.stop:
                last_closes[symbol] = int(tables[symbol].close_at[-1])
        for symbol, close_at in sorted(last_closes.items()):
            was_named = played is not None and symbol in played.ended and close_at <= played.at
            if not was_named and (tick := int(self._tick_at.searchsorted(close_at, "right"))) < len(self._tick_at):
                self._by_tick[tick].setdefault("ended", []).append(symbol)

    def _unseen(self, items: Iterable[T]) -> Iterable[T]:
        return self._played.unseen(items) if self._played else items

    def _add_to_bar(self, field: str, item: FundingRate | CorporateAction, at: int) -> None:
        """To the tick of the symbol's first bar that closes at `at` or later."""
        table, rows = self._data.bars[item.symbol], self._rows[item.symbol]
        row = int(table.close_at.searchsorted(at))
        if self._played and (last := self._played.last_bars.get(item.symbol)):
            # A rate at the last close can still be settled as it stood then, since nothing has traded after it.
            if item.at < last.close_at:
                self.too_late += [item] if item.at > self._played.first_open_at[item.symbol] else []
                return
            row = max(row, rows.start)
        elif row < rows.start:
            return
        elif row == rows.start < rows.stop:
            is_first_bar = self._after is None or self._played
            if at <= table.open_at[row] if is_first_bar else row == 0 and at <= (self._after or 0):
                return
        if row < rows.stop:
            self._add(field, item, int(table.close_at[row]))
        else:
            self._wait(field, item)

    def _add(self, field: str, item: Item, known_at: int) -> None:
        if (tick := int(self._tick_at.searchsorted(known_at))) < len(self._tick_at):
            self._by_tick[tick].setdefault(field, []).append(item)
        else:
            self._wait(field, item)

    def _wait(self, field: str, item: Item) -> None:
        ahead_ms = time_of(item) - int(self._tick_at[-1])
        if ahead_ms <= _WAITING_MS and (field == "news" or ahead_ms >= -_WAITING_MS):
            self._waiting[field].append(item)
