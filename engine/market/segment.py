"""A stretch of ticks that is stored as one message, as objects for stepping and as columns for numpy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from backtape.engine.market.columns import Floats, Times
from backtape.events.control import SegmentRef
from backtape.events.ticks import Bar, MarketDay, Tick

Indices = NDArray[np.int32]


@dataclass(frozen=True, slots=True)
class Columns:
    """All bars in tick order. Tick `i` has the rows from `first_row[i]` up to `first_row[i + 1]`."""

    symbols: tuple[str, ...]
    tick_at: Times
    first_row: Indices
    symbol: NDArray[np.int32]  # an index into `symbols`
    close: Floats


@dataclass(frozen=True, slots=True)
class Ranges:
    """The same rows' other fields, which only fast-forward reads."""

    high: Floats
    low: Floats
    volume: Floats


class Segment:
    is_shared = False  # whether a cache keeps it in memory anyway, so that packing its bars would free nothing

    def __init__(self, ticks: Sequence[Tick], known: tuple[Columns, Ranges, list[int]] | None = None) -> None:
        """What is not `known` is derived from the ticks when it is first needed."""
        self.ticks = ticks
        if known is not None:
            self.columns, self.ranges, self.eventful = known

    def ref(self, name: str, warmup: bool = False) -> SegmentRef:
        return SegmentRef(name, len(self.ticks), self.ticks[0].at, self.ticks[-1].at, warmup)

    @cached_property
    def bars(self) -> list[Bar]:
        return list(chain.from_iterable(map(attrgetter("bars"), self.ticks)))

    @cached_property
    def eventful(self) -> list[int]:
        """The ticks that hold more than bars."""
        return [
            index
            for index, tick in enumerate(self.ticks)
            if tick.funding or tick.news or tick.actions or tick.reopens_at or tick.day or tick.marks or tick.ended
        ]

    @property
    def days(self) -> list[MarketDay]:
        return [day for index in self.eventful if (day := self.ticks[index].day)]

    @cached_property
    def columns(self) -> Columns:
        names = list(map(attrgetter("symbol"), self.bars))
        position = {symbol: index for index, symbol in enumerate(dict.fromkeys(names))}
        sizes = np.fromiter(chain([0], map(len, map(attrgetter("bars"), self.ticks))), np.int32, len(self.ticks) + 1)
        codes = np.zeros(len(names), np.int32)
        if len(position) > 1:
            codes = np.fromiter(map(position.__getitem__, names), np.int32, len(names))
        return Columns(
            symbols=tuple(position),
            tick_at=np.fromiter(map(attrgetter("at"), self.ticks), np.int64, len(self.ticks)),
            first_row=sizes.cumsum(dtype=np.int32),
            symbol=codes,
            close=self._column("close"),
        )

    @cached_property
    def ranges(self) -> Ranges:
        return Ranges(*map(self._column, ("high", "low", "volume")))

    def _column(self, field: str) -> Floats:
        return np.fromiter(map(attrgetter(field), self.bars), np.float64, len(self.bars))
