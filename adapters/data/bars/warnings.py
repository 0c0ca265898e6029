"""Warnings about bars that are valid and still may not be what the user thinks."""

import numpy as np

from backtape.adapters.data.bars.lengths import Length
from backtape.adapters.data.reading import count
from backtape.adapters.data.sessions import Sessions
from backtape.engine.market.columns import BarTable, Times
from backtape.events.times import DAY_MS, WEEK_MS, duration_text, to_iso

_SPLIT_RATIOS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
_SPLIT_SLACK = np.where(_SPLIT_RATIOS < 2, 0.03, 0.08)  # bad earnings can cost a third in one night
_SATURDAY = 2  # days since 1970, modulo 7


def find_gaps(bars: BarTable, length: Length, sessions: Sessions | None) -> Times:
    """The bars that are followed by missing ones. Time when the exchange is shut is not a gap."""
    before = np.flatnonzero(bars.open_at[1:] > bars.close_at[:-1])
    if sessions is None:
        return before
    missed_ms = sessions.traded_ms(bars.open_at[before + 1]) - sessions.traded_ms(bars.close_at[before])
    return before[missed_ms >= (length.ms if length.ms < DAY_MS else 1)]


def describe_gaps(bars: BarTable, gaps: Times, *, has_calendar: bool) -> str:
    lengths_ms = bars.open_at[gaps + 1] - bars.close_at[gaps]
    longest = int(gaps[lengths_ms.argmax()])
    shuts = not has_calendar and bars.open_at[-1] - bars.open_at[0] > WEEK_MS and not _trades_on_saturday(bars)
    return (
        f"{count(len(gaps), 'gap')} in the bars, left unfilled. The longest is {_roughly(int(lengths_ms.max()))}, "
        f"from {to_iso(int(bars.close_at[longest]))}."
        + (' If the market shuts at weekends, name its exchange, like market.calendar = "XNYS".' if shuts else "")
    )


def _roughly(length_ms: int) -> str:
    return f"{length_ms / DAY_MS:.1f}d" if length_ms > DAY_MS and length_ms % DAY_MS else duration_text(length_ms)


def _trades_on_saturday(bars: BarTable) -> bool:
    return bool(((bars.open_at + bars.close_at) // 2 // DAY_MS % 7 == _SATURDAY).any())


def looks_like_heikin_ashi(bars: BarTable) -> bool:
    """Each open is the middle of the bar before, which traded prices almost never are."""
    head = bars[:500]
    body = np.abs(head.close - head.open)[:-1]
    miss = np.abs(head.open[1:] - (head.open + head.close)[:-1] / 2)
    return bool((body > 0).sum() >= 5 and (miss < 0.05 * body)[body > 0].mean() > 0.8)


def describe_jumps(bars: BarTable, explained_at: list[int]) -> str | None:
    """An open far from the close before it, by about a ratio that shares split in, or by far more."""
    ratios = bars.close[:-1] / bars.open[1:]
    rows = np.flatnonzero((ratios > 1.42) | (ratios < 1 / 1.9))
    rows = rows[~np.isin(rows + 1, np.searchsorted(bars.close_at, explained_at, side="right"))]
    sizes = np.maximum(ratios[rows], 1 / ratios[rows])
    rows = rows[(sizes > 2.5) | (np.abs(sizes[:, None] / _SPLIT_RATIOS - 1) < _SPLIT_SLACK).any(axis=1)]
    if not len(rows):
        return None
    row = int(rows[0])
    more = f", and {count(len(rows) - 1, 'more time')}" if len(rows) > 1 else ""
    return (
        f"the price jumps from {bars.close[row]:g} to {bars.open[row + 1]:g} at {to_iso(int(bars.open_at[row + 1]))}"
        f"{more}, which looks like an unadjusted split. If it is one, list it in market.actions or use adjusted prices."
    )
