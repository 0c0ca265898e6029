"""A stretch of ticks that is stored as one message. It is held as columns, and a tick is built when it is read."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, islice, pairwise, repeat
from operator import attrgetter
from typing import Any, overload

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from backtape.engine.market.columns import BarTable, Floats, Times
from backtape.engine.market.series import ROW
from backtape.events.codec import encode_ticks
from backtape.events.control import SegmentRef
from backtape.events.ticks import Bar, MarketDay, Tick

Indices = NDArray[np.int32]
Extras = Mapping[int, Mapping[str, Any]]  # by a tick's index, in order: its fields beside `at` and `bars`

_EXTRA_FIELDS = Tick.__struct_fields__[2:]
_extras_of = attrgetter(*_EXTRA_FIELDS)
_make_bars = partial(map, Bar)
_NO_EXTRAS = _extras_of(Tick(0, ()))


@dataclass(frozen=True, slots=True)
class Columns:
    """All bars in tick order. Tick `i` has the rows from `first_row[i]` up to `first_row[i + 1]`."""

    symbols: tuple[str, ...]
    tick_at: Times
    first_row: Indices
    symbol: NDArray[np.int32]  # an index into `symbols`
    close: Floats


class Segment:
    def __init__(self, ticks: Sequence[Tick]) -> None:
        """Its columns are derived when they are first needed."""
        self._given: Sequence[Tick] | None = ticks

    @classmethod
    def of_columns(cls, columns: Columns, table: BarTable, extras: Extras) -> "Segment":
        segment = cls(())
        segment._given, segment.columns, segment.table, segment.extras = None, columns, table, extras
        return segment

    def compact(self) -> "Segment":
        """The same without an object for each tick, in a tenth of the memory."""
        return Segment.of_columns(self.columns, self.table, self.extras)

    def ref(self, name: str, warmup: bool = False) -> SegmentRef:
        ticks = self.ticks
        return SegmentRef(name, len(ticks), ticks[0].at, ticks[-1].at, warmup)

    def encoded(self) -> bytes:
        """A bar is stored as an array, so a plain tuple gives the same bytes for less."""
        return encode_ticks(self._build(0, len(self.ticks), zip) if self._given is None else self._given)

    @property
    def ticks(self) -> Sequence[Tick]:
        return _Ticks(self) if self._given is None else self._given

    def between(self, start: int, stop: int) -> Iterator[Tick]:
        """The quick way through these ticks. None is built before it is reached."""
        if self._given is not None:
            return map(self._given.__getitem__, range(start, stop))
        return self._build(start, stop, _make_bars)

    def index_after(self, at: int) -> int:
        """Of the first tick that is later."""
        return bisect_right(self.tick_at, at)

    @cached_property
    def tick_at(self) -> memoryview:
        """Like `first_row`, that of `columns`, for reading one number at a time, at which numpy is slow."""
        return _readable(self.columns.tick_at)

    @cached_property
    def first_row(self) -> memoryview:
        return _readable(self.columns.first_row)

    @property
    def bars(self) -> list[Bar]:
        return list(chain.from_iterable(map(attrgetter("bars"), self.ticks)))

    @property
    def days(self) -> list[MarketDay]:
        return [fields["day"] for fields in self.extras.values() if "day" in fields]

    @cached_property
    def extras(self) -> Extras:
        return {
            index: {name: value for name, value in zip(_EXTRA_FIELDS, values, strict=True) if value}
            for index, values in enumerate(map(_extras_of, self.ticks))
            if values != _NO_EXTRAS
        }

    @cached_property
    def eventful(self) -> list[int]:
        """The ticks that hold more than bars."""
        return list(self.extras)

    @cached_property
    def busy(self) -> list[int]:
        """The ticks that hold more than bars and a new day."""
        return [index for index, fields in self.extras.items() if len(fields) > ("day" in fields)]

    @cached_property
    def columns(self) -> Columns:
        ticks = self.ticks
        names = list(map(attrgetter("symbol"), self.bars))
        position = {symbol: index for index, symbol in enumerate(dict.fromkeys(names))}
        sizes = np.fromiter(chain([0], map(len, map(attrgetter("bars"), ticks))), np.int32, len(ticks) + 1)
        codes = np.zeros(len(names), np.int32)
        if len(position) > 1:
            codes = np.fromiter(map(position.__getitem__, names), np.int32, len(names))
        return Columns(
            symbols=tuple(position),
            tick_at=np.fromiter(map(attrgetter("at"), ticks), np.int64, len(ticks)),
            first_row=sizes.cumsum(dtype=np.int32),
            symbol=codes,
            close=self.table.close,
        )

    @cached_property
    def table(self) -> BarTable:
        """The rows of `columns`, with all of their numbers."""
        bars, fields = self.bars, Bar.__struct_fields__[1:]
        numbers: Any = (np.fromiter(map(attrgetter(name), bars), ROW[name], len(bars)) for name in fields)
        return BarTable(*numbers)

    def rows_by_symbol(self) -> list[memoryview]:
        """For each of `columns.symbols`, its bars as the bytes of `ROW`s."""
        columns = self.columns
        rows = np.empty(len(self.table), ROW)
        for name, column in zip(ROW.names or (), self.table.columns(), strict=True):
            rows[name] = column
        if len(columns.symbols) > 1:
            order = columns.symbol.astype(np.min_scalar_type(len(columns.symbols))).argsort(kind="stable")
            rows = rows.view(f"V{ROW.itemsize}").take(order)
        data = rows.view(np.uint8).data
        edges = np.cumsum([0, *self.counts(len(columns.tick_at))]) * ROW.itemsize
        return [data[start:stop] for start, stop in pairwise(edges.tolist())]

    def counts(self, stop: int) -> list[int]:
        """For each of `columns.symbols`, how many bars it has in the ticks before this one."""
        columns = self.columns
        if len(columns.symbols) == 1:
            return [self.first_row[stop]]
        counts: list[int] = np.bincount(columns.symbol[: columns.first_row[stop]], None, len(columns.symbols)).tolist()
        return counts

    @cached_property
    def _numbers(self) -> list[memoryview]:
        """Memory views hand out one number at a time, which spares a list of each column."""
        return [_readable(array) for array in (self.columns.symbol, *self.table.columns())]

    def _build(self, start: int, stop: int, bars_from_columns: Callable[..., Iterable[Any]]) -> Iterator[Tick]:
        symbols, tick_at, first_row = self.columns.symbols, self.tick_at, self.first_row
        codes, open_at, close_at, opens, highs, lows, closes, volumes = self._numbers
        rows = slice(first_row[start], first_row[stop])
        numbers = open_at[rows], close_at[rows], opens[rows], highs[rows], lows[rows], closes[rows], volumes[rows]
        groups: Iterable[tuple[Bar, ...]]
        if len(symbols) == 1 and len(codes) == len(tick_at):
            groups = zip(bars_from_columns(repeat(symbols[0]), *numbers))
        else:
            bars = bars_from_columns(map(symbols.__getitem__, codes[rows]), *numbers)
            sizes = map(int.__sub__, first_row[start + 1 : stop + 1], first_row[start:stop])
            groups = map(tuple, map(islice, repeat(bars), sizes))
        ticks = map(Tick, tick_at[start:stop], groups)
        return chain.from_iterable(self._with_extras(ticks, start, stop)) if self.extras else ticks

    def _with_extras(self, ticks: Iterator[Tick], start: int, stop: int) -> Iterator[Iterable[Tick]]:
        """In stretches, so that plain ticks pass through no Python."""
        eventful = self.eventful
        for place in range(bisect_left(eventful, start), bisect_left(eventful, stop)):
            index = eventful[place]
            yield islice(ticks, index - start)
            yield (replace(next(ticks), **self.extras[index]),)
            start = index + 1
        yield ticks


def _readable(array: NDArray[Any]) -> memoryview:
    return np.require(array, requirements="A").data


class _Ticks(Sequence[Tick]):
    def __init__(self, segment: Segment) -> None:
        self._segment = segment

    def __len__(self) -> int:
        return len(self._segment.columns.tick_at)

    def __iter__(self) -> Iterator[Tick]:
        return self._segment.between(0, len(self))

    @overload
    def __getitem__(self, index: int) -> Tick: ...
    @overload
    def __getitem__(self, index: slice) -> list[Tick]: ...
    def __getitem__(self, index: int | slice) -> Tick | list[Tick]:
        chosen = range(len(self))[index]
        if isinstance(chosen, int):
            return next(self._segment.between(chosen, chosen + 1))
        if chosen and chosen.step == 1:
            return list(self._segment.between(chosen.start, chosen.stop))
        return [self[each] for each in chosen]
