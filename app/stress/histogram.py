"""Latencies in buckets that grow by 1%, so that memory does not depend on how many there are."""

import math
from collections import Counter

from backtape.events.stress import LatencyBar

GROWTH = 1.01
_LOG_GROWTH = math.log(GROWTH)
_SHORTEST_MS = 0.001
_BUCKETS_PER_BAR = 20


class Histogram:
    def __init__(self) -> None:
        self.count = 0
        self.sum_ms = 0.0
        self.max_ms = 0.0
        self._buckets: Counter[int] = Counter()  # bucket b holds latencies above GROWTH**(b - 1), up to GROWTH**b

    def add(self, latency_ms: float, count: int = 1) -> None:
        self.count += count
        self.sum_ms += latency_ms * count
        self.max_ms = max(self.max_ms, latency_ms)
        self._buckets[math.ceil(math.log(max(latency_ms, _SHORTEST_MS)) / _LOG_GROWTH)] += count

    def percentiles_ms(self, *percents: int) -> list[float]:
        """By nearest rank, for rising percents. Each is its bucket's upper edge: never low, and at most 1% high."""
        found: list[float] = []
        seen = 0
        for bucket in sorted(self._buckets):
            seen += self._buckets[bucket]
            while len(found) < len(percents) and seen * 100 >= percents[len(found)] * self.count:
                found.append(min(GROWTH**bucket, self.max_ms))
        return found

    def bars(self) -> tuple[LatencyBar, ...]:
        counts: Counter[int] = Counter()
        for bucket, count in self._buckets.items():
            counts[math.ceil(bucket / _BUCKETS_PER_BAR)] += count
        span = range(min(counts), max(counts) + 1) if counts else ()
        return tuple(LatencyBar(_edge_ms(bar - 1), _edge_ms(bar), counts[bar]) for bar in span)


def _edge_ms(bar: int) -> float:
    return round(GROWTH ** (bar * _BUCKETS_PER_BAR), 6)
