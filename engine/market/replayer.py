"""Merges bars, funding, news and corporate actions into ticks, each at the moment that it became knowable."""

import hashlib
from bisect import bisect_left
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from backtape.engine.market.columns import BarTable, MarketData
from backtape.engine.market.cuts import cuts_at_fixed_times, cuts_from_the_start
from backtape.engine.market.extras import TickExtras
from backtape.engine.market.join import Played
from backtape.engine.market.segment import Columns, Segment
from backtape.events.base import FORMAT_VERSION
from backtape.events.control import SegmentRef
from backtape.events.errors import InputError
from backtape.events.rules import rules_of
from backtape.events.times import to_iso

SEGMENT_BARS = 4096
_BYTES_PER_BAR = 120


class Replayer:
    """The ticks of one run, cut into segments whose boundaries depend on the data alone.

    Bars that open at or after `start_at` and close by `end_at` are traded, after `warmup` bars of each symbol.
    With `after`, it gives only what a run that has reached that tick has not seen. `played` says more exactly what
    that is, and `names_ended` is for `on_data_end = "close"`.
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
        played: Played | None = None,
        version: int = FORMAT_VERSION,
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
        self._warmup_ticks = int(np.searchsorted(self._tick_at, first_tick_at))
        extras = TickExtras(data, self._rows, self._tick_at, after, played)
        extras.add_payments()
        extras.add_news(news_delay_ms, int(self._table.open_at[0]))
        extras.add_table_rows()
        extras.add_days(self._warmup_ticks)
        extras.add_marks()
        if names_ended:
            extras.add_ended()
        self._extras, self.waiting, self.too_late = extras.by_tick(), extras.waiting(), extras.too_late
        self._eventful = list(self._extras)
        self._cuts = self._cut(rules_of(version).segments_cut_at_fixed_times)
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
        facts = (self.symbols, len(self._table), self._cuts, self._warmup_ticks, self._extras)
        digest = hashlib.sha256(msgspec.json.encode(facts))
        for column in (*self._table.columns(), *([self._symbol] if len(self.symbols) > 1 else [])):
            digest.update(np.ascontiguousarray(column).data)
        return digest.digest()

    def segment(self, index: int) -> Segment:
        """Views of the columns, so it costs next to nothing."""
        start, stop = self._cuts[index], self._cuts[index + 1]
        rows = slice(self._first_row[start], self._first_row[stop])
        table = self._table[rows]
        # For one symbol a view, since the report keeps it for every segment.
        is_single = len(self.symbols) == 1
        first_row = self._first_row[: stop - start + 1] if is_single else self._first_row[start : stop + 1] - rows.start
        columns = Columns(self.symbols, self._tick_at[start:stop], first_row, self._symbol[rows], table.close)
        eventful = self._eventful[bisect_left(self._eventful, start) : bisect_left(self._eventful, stop)]
        return Segment.of_columns(columns, table, {tick - start: self._extras[tick] for tick in eventful})

    def encoded(self, index: int) -> bytes:
        return self.segment(index).encoded()

    def ref(self, index: int, name: str) -> SegmentRef:
        start, stop = self._cuts[index], self._cuts[index + 1]
        first_at, last_at = int(self._tick_at[start]), int(self._tick_at[stop - 1])
        return SegmentRef(name, stop - start, first_at, last_at, self.is_warmup(index))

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

    def _cut(self, at_fixed_times: bool) -> list[int]:
        weight: Any = self._first_row
        if self._data.news or self._data.rows or self._data.marks:
            more = np.zeros(len(weight), dtype=np.intp)
            for tick, extras in self._extras.items():
                sizes = [len(f"{news.title}{news.summary}".encode()) for news in extras.get("news", ())]
                sizes += [len(msgspec.json.encode(row)) for row in extras.get("rows", ())]
                more[tick + 1] = len(extras.get("marks", ())) + sum(1 + size // _BYTES_PER_BAR for size in sizes)
            weight = weight + np.cumsum(more)
        cuts = [0]
        for stop in (self._warmup_ticks, len(self._tick_at)):
            part = (weight, cuts[-1], stop, SEGMENT_BARS)
            cuts += cuts_at_fixed_times(self._tick_at, *part) if at_fixed_times else cuts_from_the_start(*part)
        return cuts


def _empty_range(tables: Mapping[str, BarTable], start_at: int | None, end_at: int | None) -> str:
    first = min(int(table.open_at[0]) for table in tables.values())
    last = max(int(table.close_at[-1]) for table in tables.values())
    asked = f"{to_iso(first if start_at is None else start_at)} to {to_iso(last if end_at is None else end_at)}"
    return (
        f"The date range is empty: no bar lies from {asked}, and the data runs from {to_iso(first)} to {to_iso(last)}. "
        "Change market.start or market.end, or add data."
    )
