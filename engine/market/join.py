"""Where newer data meets a run: what the run has played, and what it had read but not yet reached."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import TypeVar

import numpy as np

from backtape.engine.market.columns import MarketData
from backtape.engine.market.segment import Segment
from backtape.events.ticks import Bar, CorporateAction, FundingRate, Headline, TableRow, Waiting
from backtape.events.times import SECOND_MS

_LATEST_TICKS = 50

Item = FundingRate | CorporateAction | Headline | TableRow
T = TypeVar("T", bound=Item)


class Played:
    """A fold of a run's segments."""

    def __init__(self) -> None:
        self.at = 0
        self.last_bars: dict[str, Bar] = {}
        self.first_open_at: dict[str, int] = {}
        self.latest_times: list[int] = []  # of enough ticks to tell their usual spacing
        self.ended: set[str] = set()
        self._seen: Counter[Hashable] = Counter()

    def add(self, segment: Segment) -> None:
        columns, table = segment.columns, segment.table
        self.at = int(columns.tick_at[-1])
        self.latest_times = [*self.latest_times, *columns.tick_at[-_LATEST_TICKS:].tolist()][-_LATEST_TICKS:]
        for fields in segment.extras.values():
            self.ended.update(fields.get("ended", ()))
            for name in Waiting.__struct_fields__:
                self._seen.update(map(_identity, fields.get(name, ())))
        codes, firsts = np.unique(columns.symbol, return_index=True)
        lasts = len(table) - 1 - np.unique(columns.symbol[::-1], return_index=True)[1]
        for code, first, last in zip(codes.tolist(), firsts.tolist(), lasts.tolist(), strict=True):
            symbol = columns.symbols[code]
            self.first_open_at.setdefault(symbol, int(table.open_at[first]))
            self.last_bars[symbol] = Bar(symbol, *(column[last].item() for column in table.columns()))

    def unseen(self, items: Iterable[T]) -> Iterator[T]:
        met: Counter[Hashable] = Counter()
        for item in items:
            met[identity := _identity(item)] += 1
            if met[identity] > self._seen[identity]:
                yield item


def with_waiting(data: MarketData, waiting: Waiting) -> MarketData:
    """Adds what the older files held from before the newer ones begin."""
    symbol, funding, actions = attrgetter("symbol"), waiting.funding, waiting.actions
    return replace(
        data,
        funding=_joined([each for each in funding if each.symbol in data.bars], data.funding, symbol),
        actions=_joined([each for each in actions if each.symbol in data.bars], data.actions, symbol),
        news=_joined(waiting.news, data.news, lambda _: None),
        rows=_joined(waiting.rows, data.rows, attrgetter("table", "symbol")),
    )


def time_of(item: Item) -> int:
    if isinstance(item, FundingRate):
        return item.at - item.at % SECOND_MS
    return item.published_at if isinstance(item, Headline) else item.known_at if isinstance(item, TableRow) else item.at


def _joined(older: Sequence[T], newer: Sequence[T], kind: Callable[[T], Hashable]) -> Sequence[T]:
    if not older:
        return newer
    begins = {kind(item): time_of(item) for item in reversed(newer)}
    return sorted([*(item for item in older if time_of(item) < begins.get(kind(item), 2**62)), *newer], key=time_of)


def _identity(item: Item) -> Hashable:
    """Leaves out what a vendor may write differently in a later file."""
    if isinstance(item, Headline):
        return item.published_at, item.title
    if isinstance(item, TableRow):
        return item.table, item.symbol, item.known_at - item.delay_ms
    return type(item), item.symbol, time_of(item)
