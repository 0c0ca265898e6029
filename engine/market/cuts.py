"""Where a run's ticks are cut into segments. `weight[i]` is what the ticks before tick `i` weigh together."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from backtape.engine.market.columns import Times

Weights = NDArray[np.integer]

_SHORTEST_SPAN_MS = 1875  # a minute, halved five times
_LONGEST_SPAN_MS = _SHORTEST_SPAN_MS << 37  # 8,000 years


def cuts_from_the_start(weight: Weights, start: int, stop: int, most: int) -> Iterator[int]:
    """Format 1's: each segment takes as many ticks as it can."""
    while start < stop:
        fits = int(weight.searchsorted(weight[start] + most, "right")) - 1
        yield (start := min(max(fits, start + 1), stop))


def cuts_at_fixed_times(tick_at: Times, weight: Weights, start: int, stop: int, most: int) -> Iterator[int]:
    """All time is halved until each part is light enough, so runs over other dates have the same inner segments."""
    parts = [(start, stop, -_LONGEST_SPAN_MS, 2 * _LONGEST_SPAN_MS)]
    while parts:
        start, stop, after, span_ms = parts.pop()
        if stop - start > 1 and weight[stop] - weight[start] > most and span_ms > _SHORTEST_SPAN_MS:
            span_ms //= 2
            middle = min(max(int(tick_at.searchsorted(after + span_ms, "right")), start), stop)
            parts += [(middle, stop, after + span_ms, span_ms), (start, middle, after, span_ms)]
        elif start < stop:
            yield stop
