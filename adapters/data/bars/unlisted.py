"""Corporate actions that no table lists, and that another column of the bars gives away."""

from collections.abc import Iterable

import numpy as np

from backtape.adapters.data.bars.evidence import Evidence, day_of
from backtape.adapters.data.bars.instruments import Instrument
from backtape.adapters.data.reading import count, same_table
from backtape.engine.market.columns import Floats
from backtape.events.times import DAY_MS

_LEAST_STEP = 0.001
_CENT = 0.011  # what rounding can do to a price
_CLUES = {
    "prev_close": "the column of previous closes",
    "adj_close": "the column of adjusted closes",
    "adj_factor": "the column of adjustment factors",
}


def doubt_unlisted(own: Instrument, listed_at: Iterable[int], evidence: Evidence) -> None:
    clue = next((key for key in _CLUES if key in own.series.values), None)
    if clue is None or own.length.ms < DAY_MS or len(own.bars) < 2:
        return
    with np.errstate(all="ignore"):
        falls, rounding = _implied_falls(own, clue)
    origins = own.series.origins
    shows = np.isfinite(falls) & (np.abs(falls) > np.maximum(_LEAST_STEP, rounding))
    shows &= same_table(origins[1:], origins[:-1]) | (clue == "prev_close")  # downloads differ in what they adjust to
    if clue == "prev_close":
        shows[own.gaps] = False
    if shows.sum() > max(3, 0.3 * len(shows)):  # the columns hold different prices, such as last trade and settlement
        shows &= np.abs(falls) > 0.1
    rows = np.setdiff1d(np.flatnonzero(shows) + 1, [evidence.row_of(at) for at in listed_at]).astype(int)
    if found := [row for row in rows.tolist() if evidence.is_in_run(int(own.bars.open_at[row]))]:
        evidence.reading.warn(
            own.place,
            f"{_CLUES[clue]} shows {count(len(found), 'corporate action')} that no table lists, first on "
            f"{day_of(int(own.bars.open_at[found[0]]))}, where it moves the price by {-falls[found[0] - 1]:+.1%}. "
            "A run takes that for a real move. List each in market.actions, or use adjusted prices.",
        )


def _implied_falls(own: Instrument, clue: str) -> tuple[Floats, Floats]:
    """The share of each close that the next day's action took, and how much of that could be rounding."""
    close, column = own.bars.close, own.series.values[clue]
    column = np.where(column > 0, column, np.nan)
    if clue == "prev_close":
        return 1 - column[1:] / close[:-1], _CENT / close[:-1]
    factor = column / close if clue == "adj_close" else column
    return 1 - factor[:-1] / factor[1:], 2 * _CENT / np.minimum(column, close)[:-1] * (clue == "adj_close")
