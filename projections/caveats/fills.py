"""Fills, set against the bars that they were made in."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter

import numpy as np

from backtape.engine.market.segment import Segment
from backtape.events.run import Fill, OrderPlaced
from backtape.events.ticks import Bar
from backtape.projections.caveats.old_rules import OldRules
from backtape.projections.caveats.wording import instance_of, warning
from backtape.projections.figures import amount, counted
from backtape.projections.prices import SegmentCloses
from backtape.projections.tally import Seen, see


class FillWatch:
    """Holds a segment's ticks only until the log has passed them."""

    def __init__(self, fills: Sequence[Fill], old_rules: OldRules) -> None:
        self._old_rules = old_rules
        self._fills = fills  # it grows with the log
        self._judged = 0
        self._segments: deque[SegmentCloses] = deque()
        self._has_volume: set[str] = set()
        self._seen: dict[str, Seen[tuple[Fill, Bar]]] = {}

    def add_closes(self, closes: SegmentCloses) -> None:
        self._segments.append(closes)
        if closes.whole is not None and not self._has_volume.issuperset(closes.symbols):
            volumes = np.bincount(closes.symbol, closes.whole.table.volume)
            self._has_volume.update(closes.symbols[code] for code in np.flatnonzero(volumes))

    def catch_up(self, logged_at: int | None) -> None:
        """Judges the segments that end before this time, or with None, all fills so far."""
        for segment in list(self._segments):
            is_passed = logged_at is not None and logged_at > segment.tick_at[-1]
            if logged_at is not None and not is_passed:
                return
            stop = bisect_right(self._fills, int(segment.tick_at[-1]), self._judged, key=attrgetter("at"))
            if segment.whole is not None and stop > self._judged:
                self._judge(self._fills[self._judged : stop], segment.whole)
            self._judged = stop
            if is_passed:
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

    def volume_cap_caveats(self, first_orders: Iterable[OrderPlaced]) -> Iterator[str]:
        """For a run with `broker.max_volume_pct`, given each symbol's first order."""
        if stuck := [order for order in first_orders if order.symbol not in self._has_volume]:
            yield warning(
                f"No order can fill in {counted(len(stuck), 'symbol')} whose bars give no volume to take a share of",
                stuck[0].at,
                f"order {stuck[0].order_id} in {stuck[0].symbol}",
                "Give the bars their volumes, or remove broker.max_volume_pct.",
            )

    def _judge(self, fills: Sequence[Fill], segment: Segment) -> None:
        columns, volume = segment.columns, segment.table.volume
        indices = columns.tick_at.searchsorted([fill.at for fill in fills])
        least = volume if len(volume) == len(columns.tick_at) else np.minimum.reduceat(volume, columns.first_row[:-1])
        bars: dict[str, Bar] = {}
        known_index = -1
        for fill, index, room in zip(fills, indices.tolist(), least[indices].tolist(), strict=True):
            may_exceed = fill.symbol in self._has_volume and float(fill.qty) > room
            if not (may_exceed or self._old_rules.lacking):
                continue
            if index != known_index:
                bars, known_index = {bar.symbol: bar for bar in segment.ticks[index].bars}, index
            if (bar := bars.get(fill.symbol)) is None:
                continue
            self._old_rules.judge(fill, bar, segment.ticks, index, fill.symbol in self._has_volume)
            if may_exceed and float(fill.qty) > bar.volume:
                see(self._seen, "above_volume", (fill, bar))
