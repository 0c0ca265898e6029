"""Merges bars, funding, news and corporate actions into ticks, each at the moment that it became knowable."""

import hashlib
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, islice, pairwise, repeat
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from backtape.engine.market.columns import BarTable, MarketData
from backtape.engine.market.segment import Columns, Ranges, Segment
from backtape.events.codec import encode_ticks
from backtape.events.control import SegmentRef
from backtape.events.errors import InputError
from backtape.events.ticks import Bar, CorporateAction, FundingRate, Tick
from backtape.events.times import SECOND_MS, WEEK_MS, to_iso

SEGMENT_BARS = 4096
_BYTES_PER_BAR = 120
_EARLIER_NEWS_MS = WEEK_MS  # how far back the headlines that the first tick brings may go


class Replayer:
    """The ticks of one run, cut into segments whose boundaries depend on the data alone.

    Bars that open at or after `start_at` and close by `end_at` are traded, after `warmup` bars of each symbol.
    With `after`, it gives only what a run that has reached that tick has not seen.
    """

    def __init__(
        self,
        data: MarketData,
        start_at: int | None = None,
        end_at: int | None = None,
        warmup: int = 0,
        news_delay_ms: int = 0,
        after: int | None = None,
        names_ended: bool = False,
    ) -> None:
        self._data = data
        self.symbols = tuple(sorted(data.bars))
        traded = self._traded_rows(start_at, end_at, warmup, after)
        firsts = [data.bars[symbol][rows] for symbol, rows in traded.items() if rows.start < rows.stop]
        self.start_at = min(int(table.open_at[0]) for table in firsts)
        first_tick_at = min(int(table.close_at[0]) for table in firsts)
        self._rows = {
            symbol: slice(self._warmup_start(symbol, rows.start, warmup, first_tick_at), rows.stop)
            for symbol, rows in traded.items()
        }
        self._merge()
        self._extras: dict[int, dict[str, Any]] = defaultdict(dict)
        self._warmup_ticks = int(np.searchsorted(self._tick_at, first_tick_at))
        self._attach_all(news_delay_ms, after)
        self._attach_days()
        self._attach_marks()
        if names_ended:
            self._attach_ended()
        self._eventful = sorted(self._extras)
        self._cuts = self._cut()
        self.end_at = int(self._tick_at[-1])

    def __len__(self) -> int:
        return len(self._cuts) - 1

    def traded(self, symbol: str) -> BarTable:
        """The symbol's bars after the warm-up."""
        table = self._data.bars[symbol][self._rows[symbol]]
        return table[int(table.close_at.searchsorted(self._tick_at[self._warmup_ticks])) :]

    def is_warmup(self, index: int) -> bool:
        return self._cuts[index] < self._warmup_ticks

    def fingerprint(self) -> bytes:
        """A hash of all that decides the segments, for finding stored ones without building them."""
        extras = [(tick, self._extras[tick]) for tick in self._eventful]
        digest = hashlib.sha256(
            msgspec.json.encode((self.symbols, len(self._table), self._cuts, self._warmup_ticks, extras))
        )
        for column in (*self._table.columns(), *([self._symbol] if len(self.symbols) > 1 else [])):
            digest.update(np.ascontiguousarray(column).data)
        return digest.digest()

    def segment(self, index: int) -> Segment:
        """Built afresh on each call, which is quicker than decoding it and lighter than keeping it."""
        start, stop = self._cuts[index], self._cuts[index + 1]
        rows = slice(self._first_row[start], self._first_row[stop])
        table = self._table[rows]
        # For one symbol a view, since the report keeps it for every segment.
        is_single = len(self.symbols) == 1
        first_row = self._first_row[: stop - start + 1] if is_single else self._first_row[start : stop + 1] - rows.start
        columns = Columns(self.symbols, self._tick_at[start:stop], first_row, self._symbol[rows], table.close)
        ticks = list(self._ticks(start, stop, partial(map, Bar)))
        eventful = [tick - start for tick in self._eventful_among(start, stop)]
        return Segment(ticks, (columns, Ranges(table.high, table.low, table.volume), eventful))

    def encoded(self, index: int) -> bytes:
        """The bytes of `segment(index)`. A bar is stored as an array, so a plain tuple gives the same for less."""
        return encode_ticks(self._ticks(self._cuts[index], self._cuts[index + 1], zip))

    def ref(self, index: int, name: str) -> SegmentRef:
        start, stop = self._cuts[index], self._cuts[index + 1]
        first_at, last_at = int(self._tick_at[start]), int(self._tick_at[stop - 1])
        return SegmentRef(name, stop - start, first_at, last_at, self.is_warmup(index))

    def _ticks(self, start: int, stop: int, bars_from_columns: Callable[..., Iterable[Any]]) -> Iterator[Tick]:
        rows = slice(self._first_row[start], self._first_row[stop])
        # Memory views hand out one number at a time, which spares a list of each column.
        open_at, close_at, *prices = (
            np.require(column, requirements="A").data for column in self._table[rows].columns()
        )
        groups: Iterable[tuple[Bar, ...]]
        times: Iterable[int]
        if len(self.symbols) == 1:
            groups, times = zip(bars_from_columns(repeat(self.symbols[0]), open_at, close_at, *prices)), close_at
        else:
            symbols = map(self.symbols.__getitem__, self._symbol[rows].tolist())
            bars = tuple(bars_from_columns(symbols, open_at, close_at, *prices))
            edges = (self._first_row[start : stop + 1] - rows.start).tolist()
            groups, times = (bars[a:b] for a, b in pairwise(edges)), self._tick_at[start:stop].tolist()
        return chain.from_iterable(self._with_extras(map(Tick, times, groups), start, stop))

    def _with_extras(self, ticks: Iterator[Tick], start: int, stop: int) -> Iterator[Iterable[Tick]]:
        """In stretches, so that plain ticks pass through no Python."""
        for tick in self._eventful_among(start, stop):
            yield islice(ticks, tick - start)
            extras = {
                field: tuple(value) if isinstance(value, list) else value for field, value in self._extras[tick].items()
            }
            yield [replace(next(ticks), **extras)]
            start = tick + 1
        yield ticks

    def _eventful_among(self, start: int, stop: int) -> list[int]:
        return self._eventful[bisect_left(self._eventful, start) : bisect_left(self._eventful, stop)]

    def _traded_rows(
        self, start_at: int | None, end_at: int | None, warmup: int, after: int | None
    ) -> dict[str, slice]:
        tables = {symbol: self._data.bars[symbol] for symbol in self.symbols}
        if start_at is None and after is None:
            # With no start given, the warm-up is the beginning of the data.
            start_at = min(
                (int(table.open_at[warmup]) for table in tables.values() if len(table) > warmup), default=None
            )
            if start_at is None:
                raise InputError(f"market.warmup is {warmup}, which leaves no bar to trade. Lower it, or add data.")
        rows = {}
        for symbol, table in tables.items():
            first = (
                table.open_at.searchsorted(start_at or 0)
                if after is None
                else table.close_at.searchsorted(after, "right")
            )
            stop = len(table) if end_at is None else int(table.close_at.searchsorted(end_at, "right"))
            rows[symbol] = slice(min(int(first), stop), stop)
        if not any(span.start < span.stop for span in rows.values()):
            raise InputError(_empty_range(tables, start_at if after is None else after, end_at))
        return rows

    def _warmup_start(self, symbol: str, first: int, warmup: int, first_tick_at: int) -> int:
        if not warmup:
            return first
        # A slow symbol's bar that straddles the start closes among the traded ticks, so it is no part of the count.
        return max(min(first, int(self._data.bars[symbol].close_at.searchsorted(first_tick_at))) - warmup, 0)

    def _merge(self) -> None:
        tables = [self._data.bars[symbol][rows] for symbol, rows in self._rows.items()]
        if len(tables) == 1:
            self._table, self._tick_at = tables[0], tables[0].close_at
            self._symbol = np.broadcast_to(np.int32(0), len(self._table))
            self._first_row = np.arange(len(self._table) + 1, dtype=np.int32)
            return
        order = np.argsort(np.concatenate([table.close_at for table in tables]), kind="stable")
        by_column: Any = zip(*(table.columns() for table in tables), strict=True)
        self._table = BarTable(*(np.concatenate(parts)[order] for parts in by_column))
        self._symbol = np.repeat(np.arange(len(tables), dtype=np.int32), [len(table) for table in tables])[order]
        close_at = self._table.close_at
        self._first_row = np.flatnonzero(np.concatenate(([True], close_at[1:] != close_at[:-1], [True]))).astype(
            np.int32
        )
        self._tick_at = close_at[self._first_row[:-1]]

    def _attach_all(self, news_delay_ms: int, after: int | None) -> None:
        for rate in self._data.funding:
            stamped = FundingRate(rate.symbol, rate.at - rate.at % SECOND_MS, rate.rate)
            self._attach_to_bar("funding", stamped, stamped.at, after)
        for action in self._data.actions:
            self._attach_to_bar("actions", action, action.at + 1, after)
        earliest = int(self._table.open_at[0]) - _EARLIER_NEWS_MS if after is None else after
        for headline in self._data.news:
            if (known_at := headline.published_at + news_delay_ms) > earliest:
                self._attach("news", headline, known_at)
        for close_at, reopens_at in self._data.reopenings.items():
            tick = int(self._tick_at.searchsorted(close_at))
            if tick < len(self._tick_at) and self._tick_at[tick] == close_at:
                self._extras[tick]["reopens_at"] = int(reopens_at)

    def _attach_days(self) -> None:
        """The first traded tick repeats its day, for those who read no warm-up."""
        days, tick_at = self._data.days, self._tick_at
        firsts = tick_at.searchsorted([day.begins_at for day in days], "right").tolist()
        stops = tick_at.searchsorted([day.ends_at for day in days], "right").tolist()
        for day, first, stop in zip(days, firsts, stops, strict=True):
            for tick in (first, self._warmup_ticks):
                if first <= tick < stop:
                    self._extras[tick]["day"] = day

    def _attach_marks(self) -> None:
        for symbol, marks in sorted(self._data.marks.items()):
            closes = self._data.bars[symbol].close_at[self._rows[symbol]]
            own = np.isin(marks.close_at, closes)
            ticks = self._tick_at.searchsorted(marks.close_at[own]).tolist()
            bars = map(Bar, repeat(symbol), *(column[own].tolist() for column in marks.columns()))
            for tick, bar in zip(ticks, bars, strict=True):
                self._extras[tick].setdefault("marks", []).append(bar)

    def _attach_ended(self) -> None:
        for symbol, rows in self._rows.items():
            table = self._data.bars[symbol]
            if rows.start < rows.stop == len(table):
                self._attach("ended", symbol, int(table.close_at[-1]) + 1)

    def _attach_to_bar(self, field: str, item: FundingRate | CorporateAction, at: int, after: int | None) -> None:
        """To the tick of the symbol's first bar that closes at `at` or later."""
        table, rows = self._data.bars[item.symbol], self._rows[item.symbol]
        row = int(table.close_at.searchsorted(at))
        if not rows.start <= row < rows.stop:
            return
        if row == rows.start and (at <= table.open_at[row] if after is None else row == 0 and at <= after):
            return
        self._attach(field, item, int(table.close_at[row]))

    def _attach(self, field: str, item: object, known_at: int) -> None:
        tick = int(self._tick_at.searchsorted(known_at))
        if tick < len(self._tick_at):
            self._extras[tick].setdefault(field, []).append(item)

    def _cut(self) -> list[int]:
        weight = self._first_row
        if self._data.news:
            text = np.zeros(len(weight), dtype=np.intp)
            for tick, extras in self._extras.items():
                sizes = (len(f"{news.title}{news.summary}".encode()) for news in extras.get("news", ()))
                text[tick + 1] = sum(1 + size // _BYTES_PER_BAR for size in sizes)
            weight = weight + np.cumsum(text)
        cuts = [0]
        for end in (self._warmup_ticks, len(self._tick_at)):
            while (start := cuts[-1]) < end:
                fits = int(weight.searchsorted(weight[start] + SEGMENT_BARS, "right")) - 1
                cuts.append(min(max(fits, start + 1), end))
        return cuts


def _empty_range(tables: Mapping[str, BarTable], start_at: int | None, end_at: int | None) -> str:
    first = min(int(table.open_at[0]) for table in tables.values())
    last = max(int(table.close_at[-1]) for table in tables.values())
    asked = f"{to_iso(first if start_at is None else start_at)} to {to_iso(last if end_at is None else end_at)}"
    return (
        f"The date range is empty: no bar lies from {asked}, and the data runs from {to_iso(first)} to {to_iso(last)}. "
        "Change market.start or market.end, or add data."
    )
