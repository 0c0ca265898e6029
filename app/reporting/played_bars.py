"""The bars that a run has played, in columns."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import aclosing
from operator import attrgetter

import numpy as np

from backtape.adapters.bus import Bus
from backtape.engine.market.columns import BarTable
from backtape.events.control import SegmentRef
from backtape.events.ticks import Bar
from backtape.service.store.segments import load_segments


class PlayedBars:
    """Segments are named by their content, so one of these can follow a run as it grows, and read only what is new."""

    def __init__(self) -> None:
        self._segments: dict[str, dict[str, BarTable]] = {}

    async def of(self, bus: Bus, refs: Sequence[SegmentRef], symbol: str, through_at: int) -> BarTable:
        """Without the warm-up, and without the part of the last segment that the run has yet to reach."""
        traded = [ref for ref in refs if not ref.warmup]
        async with aclosing(load_segments(bus, [ref for ref in traded if ref.name not in self._segments])) as segments:
            async for ref, segment in segments:
                by_symbol = defaultdict(list)
                for bar in segment.bars:
                    by_symbol[bar.symbol].append(bar)
                self._segments[ref.name] = {name: _table(bars) for name, bars in by_symbol.items()}
        pieces = [_table([]), *(table for ref in traded if (table := self._segments[ref.name].get(symbol)))]
        bars = BarTable(*map(np.concatenate, zip(*(piece.columns() for piece in pieces), strict=True)))
        return bars[: int(bars.close_at.searchsorted(through_at, "right"))]


def _table(bars: Sequence[Bar]) -> BarTable:
    def column(field: str, kind: type) -> np.ndarray:
        return np.fromiter(map(attrgetter(field), bars), kind, len(bars))

    times = (column(field, np.int64) for field in ("open_at", "close_at"))
    prices = (column(field, np.float64) for field in ("open", "high", "low", "close", "volume"))
    return BarTable(*times, *prices)
