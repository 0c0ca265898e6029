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
        busy = segment.busy
        for index in busy[bisect_left(busy, start) : bisect_left(busy, stop)]:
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
        eventful, columns = segment.eventful, segment.columns
        for index in eventful[bisect_left(eventful, start) : bisect_left(eventful, stop)]:
            if day := segment.extras[index].get("day"):
                view.clock.add(day)
        if stop - start > 4 and columns.first_row[stop] - columns.first_row[start] > 4 * len(columns.symbols):
            self._extend(start, stop - 1)
            start = stop - 1
        series = view.series
        for view.tick in segment.between(start, stop):
            for bar in view.tick.bars:
                series[bar.symbol].recent.append(bar)

    def _extend(self, start: int, stop: int) -> None:
        segment, series, size = self._segment, self._view.series, ROW.itemsize
        for symbol, rows, had, has in zip(
            segment.columns.symbols, self._rows, segment.counts(start), segment.counts(stop), strict=True
        ):
            if has:
                series[symbol].extend(symbol, rows[: has * size], has - had)

    @cached_property
    def _rows(self) -> list[memoryview]:
        return self._segment.rows_by_symbol()
