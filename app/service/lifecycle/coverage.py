"""Warnings and refusals where the data covers less than the spec asks for."""

from collections.abc import Iterator
from itertools import pairwise
from statistics import median

from backtape.engine.market.columns import MarketData
from backtape.engine.market.replayer import Replayer
from backtape.events.errors import InputError
from backtape.events.times import DAY_MS, HOUR_MS, duration_text, to_iso

_USUAL_FUNDING_INTERVAL_MS = 8 * HOUR_MS
_LONGEST_BREAK_MS = 4 * DAY_MS  # an exchange's weekend with a holiday


def coverage_warnings(
    data: MarketData, replayer: Replayer, warmup: int, start_at: int | None, end_at: int | None
) -> Iterator[str]:
    first, last = replayer.start_at, replayer.end_at
    on_exchange = data.reopenings or data.utc_offset_ms or any(day.opens_at > day.begins_at for day in data.days[:1])
    longest_bar_ms = max(int(table.close_at[-1] - table.open_at[-1]) for table in data.bars.values())
    slack_ms = max(longest_bar_ms, _LONGEST_BREAK_MS if on_exchange else HOUR_MS)
    if start_at is not None and first - start_at > slack_ms:
        yield f"The bars begin at {to_iso(first)}, later than market.start."
    if end_at is not None and end_at - last > slack_ms:
        yield f"The bars end at {to_iso(last)}, earlier than market.end."
    if short := [symbol for symbol, table in data.bars.items() if table.open_at.searchsorted(first) < warmup]:
        yield f"{', '.join(short[:5])}: fewer bars come before the start than market.warmup ({warmup}) asks for."
    stamps: dict[str, list[int]] = {}
    for rate in data.funding:
        stamps.setdefault(rate.symbol, []).append(rate.at)
    for symbol, times in stamps.items():
        table = data.bars[symbol]
        yield from _funding_gap(symbol, times, max(first, int(table.open_at[0])), min(last, int(table.close_at[-1])))


def check_marks(data: MarketData, replayer: Replayer) -> None:
    """Each traded bar needs its mark: a liquidation judged now on one price and now on the other would mean nothing."""
    for symbol, marks in data.marks.items():
        bars = replayer.traded(symbol)
        rows = marks.close_at.searchsorted(bars.open_at, "right").clip(max=len(marks) - 1)
        open_at, close_at = marks.open_at[rows], marks.close_at[rows]
        if not len(lacking := ((open_at != bars.open_at) | (close_at != bars.close_at)).nonzero()[0]):
            continue
        row = lacking[0]
        bar_ms, mark_ms = int(bars.close_at[row] - bars.open_at[row]), int(close_at[row] - open_at[row])
        place, first = f"market.mark: {symbol}", to_iso(int(bars.open_at[row]))
        if abs(mark_ms - bar_ms) > bar_ms / 8:  # months differ by less
            raise InputError(
                f"{place}'s mark bars last {duration_text(mark_ms)}, and its traded bars {duration_text(bar_ms)}. "
                "Give mark bars of the same length."
            )
        if open_at[row] < bars.close_at[row] and close_at[row] > bars.open_at[row]:
            raise InputError(
                f"{place}'s bar opens at {first}, and its mark bar at {to_iso(int(open_at[row]))}. "
                "Give both on the same clock, stamped alike."
            )
        raise InputError(
            f"{place}'s mark prices do not cover the run: {len(lacking):,} of its {len(bars):,} bars have none, the "
            f"first opening at {first}. The marks run from {to_iso(int(marks.open_at[0]))} to "
            f"{to_iso(int(marks.close_at[-1]))}. Add the missing ones, or change market.start or market.end."
        )


def _funding_gap(symbol: str, times: list[int], first: int, last: int) -> Iterator[str]:
    usual_ms = max(median([b - a for a, b in pairwise(times)] or [0]), _USUAL_FUNDING_INTERVAL_MS)
    edges = [first, *(at for at in times if first < at < last), last]
    since, until = max(pairwise(edges), key=lambda pair: pair[1] - pair[0])
    if until - since > 1.5 * usual_ms:
        yield f"{symbol} has no funding rate from {to_iso(since)} to {to_iso(until)}, so none was paid there."
