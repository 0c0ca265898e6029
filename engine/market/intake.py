"""Takes stretches of a segment into the view as columns, with no object for the ticks that nobody reads."""

from bisect import bisect_left
from functools import cached_property

from backtape.engine.market.segment import Segment
from backtape.engine.market.series import ROW
from backtape.engine.market.view import MarketView

_FEW_BARS = 24  # for each symbol. Up to this, objects cost less than numpy's calls


class Intake:
    """This holds the future, so nothing that an agent is handed may lead to it."""

    def __init__(self, view: MarketView, segment: Segment) -> None:
        self._view = view
        self._segment = segment

    def absorb(self, start: int, stop: int) -> None:
        """As `view.absorb` does with these ticks. The view must have every tick before them."""
        segment, view = self._segment, self._view
        for index in _within(segment.busy, start, stop):
            self._absorb_quiet(start, index + 1)
            view.absorb_extras(view.tick)
            start = index + 1
        self._absorb_quiet(start, stop)

    def pack(self, stop: int) -> None:
        """Lets go of the bars that were stepped through, which are those of the ticks before `stop`."""
        series = self._view.series
        if sum(each.unpacked for each in series.values()) > _FEW_BARS * len(series):
            self._extend(stop, stop)
        self._view.pack()

    def _absorb_quiet(self, start: int, stop: int) -> None:
        """Their bars and days."""
        if start == stop:
            return
        segment, view = self._segment, self._view
        for index in _within(segment.eventful, start, stop):
            if day := segment.extras[index].get("day"):
                view.clock.add(day)
        if stop - start > 4 and segment.first_row[stop] - segment.first_row[start] > 4 * len(segment.columns.symbols):
            self._extend(start, stop - 1)
            start = stop - 1
        series = view.series
        for view.tick in segment.between(start, stop):
            for bar in view.tick.bars:
                series[bar.symbol].recent.append(bar)

    def _extend(self, start: int, stop: int) -> None:
        segment, series, size = self._segment, self._view.series, ROW.itemsize
        had, has, rows = segment.counts(start), segment.counts(stop), self._rows
        for code, symbol in enumerate(segment.columns.symbols):
            if count := has[code]:
                series[symbol].extend(symbol, rows[code][: count * size], count - had[code])

    @cached_property
    def _rows(self) -> list[memoryview]:
        return self._segment.rows_by_symbol()


def _within(indices: list[int], start: int, stop: int) -> list[int]:
    return indices and indices[bisect_left(indices, start) : bisect_left(indices, stop)]
