"""The rules for the inside of a bar, checked against what finer bars show to have happened there."""

from random import Random

import numpy as np
import pandas as pd

from backtape.engine.market.columns import BarTable
from backtape.events.times import MINUTE_MS
from support.harness import play
from support.shared_data import DATA, needs_real_data

MERGED, WINDOW = 15, 4  # minutes in a coarse bar, and coarse bars in a trial
TRIALS = 3_000


def bars_of(prices, length_ms):
    open_at = np.arange(len(prices), dtype=np.int64) * length_ms
    return BarTable(open_at, open_at + length_ms, *prices.T.copy(), np.ones(len(prices)))


def merged(fine):
    parts = fine.reshape(-1, MERGED, 4)
    return np.column_stack([parts[:, 0, 0], parts[:, :, 1].max(1), parts[:, :, 2].min(1), parts[:, -1, 3]])


class Trials:
    """Clears the account at the close of each window's last bar but one, and places a bracket at the window's end."""

    def __init__(self, ranges):
        self.ranges = ranges

    def decide(self, ctx):
        trial, bar = divmod(ctx.bar().close_at // (MERGED * MINUTE_MS), WINDOW)
        if bar == WINDOW - 1:
            ctx.cancel()
            ctx.target(qty=0)
        elif bar == 0:
            random, close, size = Random(trial), ctx.bar().close, self.ranges[trial * WINDOW - 1]
            sign, kind = random.choice((1, -1)), random.choice(("stop", "limit"))
            entry = round(close + (sign if kind == "stop" else -sign) * size * random.uniform(0.05, 0.5), 2)
            gain, loss = (sign * size * random.uniform(0.4, 1.6) for _ in range(2))
            levels = {kind: entry, "take_profit": round(entry + gain, 2), "stop_loss": round(entry - loss, 2)}
            (ctx.buy if sign > 0 else ctx.sell)(qty=0.01, tag=str(trial), **levels)


def fills_by_trial(prices, minutes, ranges):
    trials = {}
    for fill in play(bars_of(prices, minutes * MINUTE_MS), Trials(ranges), every=f"{MERGED}m").of("fill"):
        if fill.tag:
            trials.setdefault(fill.tag, []).append(fill)
    return trials


def outline(fills):
    return [(fill.kind, fill.side, (fill.at - 1) // (MERGED * MINUTE_MS)) for fill in fills]


@needs_real_data
def test_a_trade_that_coarse_bars_leave_unmarked_is_the_trade_that_fine_bars_give():
    rows = TRIALS * WINDOW * MERGED
    fine = pd.read_csv(next(DATA.glob("bench/*.csv.gz")), header=None, usecols=range(1, 5), nrows=rows).to_numpy()
    coarse = merged(fine)
    ranges = np.maximum(coarse[:, 1] - coarse[:, 2], 20)
    by_coarse, by_fine = fills_by_trial(coarse, MERGED, ranges), fills_by_trial(fine, 1, ranges)
    unmarked = {tag: fills for tag, fills in by_coarse.items() if not any(fill.ambiguous for fill in fills)}
    assert by_coarse.keys() == by_fine.keys() and len(by_coarse) > 2_000
    for tag, fills in unmarked.items():
        assert outline(fills) == outline(by_fine[tag]), tag
        for ours, true in zip(fills, by_fine[tag], strict=True):
            # A stop can be gapped between two fine bars, which no coarse bar shows.
            minute = true.filled_at // MINUTE_MS
            gap = abs(fine[minute, 0] - fine[minute - 1, 3]) if true.filled_at < true.at else 0
            assert abs(float(ours.price - true.price)) <= gap + 1e-9, tag
    assert 0.15 < 1 - len(unmarked) / len(by_coarse) < 0.25
