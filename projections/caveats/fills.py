"""Fills, set against the bars that they were made in."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterator, Sequence
from operator import attrgetter

from backtape.events.run import Fill
from backtape.events.ticks import Bar, Tick
from backtape.projections.caveats.wording import instance_of, warning
from backtape.projections.figures import amount, counted
from backtape.projections.prices import SegmentCloses
from backtape.projections.tally import Seen, see

_LOOK_BACK = 30  # ticks, for whether a symbol's bars give volumes at all


class FillWatch:
    """Holds a segment's ticks only until the log has passed them."""

    def __init__(self, fills: Sequence[Fill]) -> None:
        self._fills = fills  # it grows with the log
        self._judged = 0
        self._segments: deque[SegmentCloses] = deque()
        self._has_volume: set[str] = set()
        self._seen: dict[str, Seen[tuple[Fill, Bar]]] = {}

    def add_closes(self, closes: SegmentCloses) -> None:
        self._segments.append(closes)

    def catch_up(self, logged_at: int) -> None:
        while self._segments:
            segment = self._segments[0]
            last_at = int(segment.tick_at[-1])
            stop = bisect_right(self._fills, last_at, self._judged, key=attrgetter("at"))
            self._judge(self._fills[self._judged : stop], segment)
            self._judged = stop
            if logged_at <= last_at:
                return
            self._segments.popleft()

    def caveats(self) -> Iterator[str]:
        if seen := self._seen.get("above_volume"):
            fill, bar = seen.first
            size = f"{float(fill.qty) / bar.volume:,.3g} times the" if bar.volume else "against a"
            yield warning(
                f"{counted(seen.count, 'fill')} took more than the whole volume of a bar",
                fill.at,
                f"{instance_of(fill)}, {size} bar's volume of {amount(bar.volume)}",
                "No market would fill that at this price: trade less, or set broker.max_volume_pct.",
            )

    def _judge(self, fills: Sequence[Fill], segment: SegmentCloses) -> None:
        if not fills:
            return
        bars: dict[str, Bar] = {}
        known_index = -1
        for fill, index in zip(fills, segment.tick_at.searchsorted([each.at for each in fills]).tolist(), strict=True):
            if index != known_index:
                bars, known_index = {bar.symbol: bar for bar in segment.ticks[index].bars}, index
            if (bar := bars.get(fill.symbol)) is None or not self._gives_volumes(bar, segment.ticks, index):
                continue
            if float(fill.qty) > bar.volume:
                see(self._seen, "above_volume", (fill, bar))

    def _gives_volumes(self, bar: Bar, ticks: Sequence[Tick], index: int) -> bool:
        if bar.symbol not in self._has_volume:
            earlier = (each for back in range(max(index - _LOOK_BACK, 0), index) for each in ticks[back].bars)
            if bar.volume > 0 or any(each.symbol == bar.symbol and each.volume > 0 for each in earlier):
                self._has_volume.add(bar.symbol)
        return bar.symbol in self._has_volume
