"""Market data in columns: what readers hand to the replayer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from backtape.events.ticks import CorporateAction, FundingRate, Headline, MarketDay, TableRow

Times = NDArray[np.int64]
Floats = NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class BarTable:
    """One symbol's bars in time order, none overlapping. Prices are finite and positive."""

    open_at: Times
    close_at: Times
    open: Floats
    high: Floats
    low: Floats
    close: Floats
    volume: Floats

    def __len__(self) -> int:
        return len(self.open_at)

    def __getitem__(self, rows: slice) -> "BarTable":
        open_at, close_at, *floats = self.columns()
        return BarTable(open_at[rows], close_at[rows], *(column[rows] for column in floats))

    def columns(self) -> tuple[Times, Times, Floats, Floats, Floats, Floats, Floats]:
        return self.open_at, self.close_at, self.open, self.high, self.low, self.close, self.volume


@dataclass(frozen=True, slots=True)
class MarketData:
    """Everything in the user's files, each part in time order. The replayer picks the run's range from it."""

    bars: Mapping[str, BarTable]
    funding: Sequence[FundingRate] = ()
    news: Sequence[Headline] = ()
    actions: Sequence[CorporateAction] = ()
    # From each session's close to the next one's open. Empty round the clock, or with bars outside the sessions.
    reopenings: Mapping[int, int] = field(default_factory=dict)
    utc_offset_ms: int = 0  # the exchange's standard time
    warnings: Sequence[str] = ()  # what was assumed, and what looks wrong
    marks: Mapping[str, BarTable] = field(default_factory=dict)  # mark prices, for some of the symbols or none
    rows: Sequence[TableRow] = ()  # of every `[market.data]` table
    days: Sequence[MarketDay] = ()  # those that have a bar; the ticks carry these or `reopenings`, by their format
