"""Where an exchange gave less than it was asked for."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from backtape.adapters.data.funding import funding_gaps
from backtape.adapters.exchanges.files import Span
from backtape.adapters.exchanges.quirks import quirks_of
from backtape.events.times import HOUR_MS, duration_text, to_iso

_LONGEST_FUNDING_INTERVAL_MS = 8 * HOUR_MS


def bar_gaps(opens: Sequence[int], interval_ms: int) -> list[Span]:
    """From each close to the next open, where bars are missing between them."""
    return [(a + interval_ms, b) for a, b in pairwise(opens) if b - a > interval_ms]


def bars_to_refetch(opens: Sequence[int], interval_ms: int, page_bars: int) -> list[Span]:
    """The first and last missing opens of each gap. Gaps that one page covers are asked for together."""
    spans: list[Span] = []
    for start, end in bar_gaps(opens, interval_ms):
        is_near = spans and start - spans[-1][1] < page_bars * interval_ms
        spans.append((spans.pop()[0] if is_near else start, end - interval_ms))
    return spans


def funding_to_refetch(times: Sequence[int]) -> list[Span]:
    """One span for all gaps: rates are few, and some exchanges can only be paged from the present."""
    gaps = funding_gaps(np.array(times, dtype=np.int64))
    return [(times[gaps[0]] + 1, times[gaps[-1] + 1] - 1)] if len(gaps) else []


def missing_bars(
    exchange: str, opens: Sequence[int], interval_ms: int, since: int, until: int, price: str = ""
) -> Iterator[str]:
    """`opens` are those of the bars within the range. `price` is "mark" for mark prices."""
    length = f"{duration_text(interval_ms)} {price}".strip()
    why = "It was listed later, or the exchange keeps no older bars."
    if kept := quirks_of(exchange).kept_bars:
        why = f"It keeps only the latest {kept:,} bars of each length, so longer ones reach further."
    if not opens:
        yield f"{exchange} has no closed {length} bar from {to_iso(since)} to {to_iso(until)}. {why}"
        return
    if absent := (opens[0] - since) // interval_ms:
        yield (
            f"{exchange} has less history than was asked for: its {length} bars begin at {to_iso(opens[0])}, "
            f"{absent:,} bars after {to_iso(since)}. {why}"
        )
    if gaps := bar_gaps(opens, interval_ms):
        absent = sum((end - start) // interval_ms for start, end in gaps)
        yield (
            f"the {f'{price} bars'.strip()} have gaps, which were not filled: {absent:,} missing, "
            f"first from {to_iso(gaps[0][0])} to {to_iso(gaps[0][1])}."
        )
    if opens[-1] + 2 * interval_ms <= until:
        yield f"{exchange}'s {length} bars end at {to_iso(opens[-1] + interval_ms)}, before {to_iso(until)}."


def missing_funding(exchange: str, times: Sequence[int], since: int, until: int) -> Iterator[str]:
    """Intervals vary by symbol and over time, so each end is judged by the payments next to it."""
    if not times:
        if until - since >= _LONGEST_FUNDING_INTERVAL_MS:
            yield f"{exchange} has no funding rate from {to_iso(since)} to {to_iso(until)}."
        return
    steps = [b - a for a, b in pairwise(times)] or [_LONGEST_FUNDING_INTERVAL_MS]
    if times[0] - since > 1.5 * steps[0]:
        yield f"{exchange} has less funding than was asked for: it begins at {to_iso(times[0])}."
    if len(gaps := funding_gaps(np.array(times))):
        yield f"the funding has gaps, which were not filled: first after {to_iso(times[gaps[0]])}."
    if until - times[-1] > 1.5 * steps[-1]:
        yield f"{exchange}'s funding ends at {to_iso(times[-1])}, before {to_iso(until)}."
