"""Cutting a span of data into walk-forward windows."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from backtape.engine.market.columns import BarTable
from backtape.events.errors import InputError
from backtape.events.times import DAY_MS, duration_ms, to_iso
from backtape.sweeps.grid import MAX_RUNS
from backtape.sweeps.records import Window


@dataclass(frozen=True)
class WalkForward:
    train_ms: int
    test_ms: int
    anchored: bool  # every training window begins at the start


def walk_forward(train: str | None, test: str | None, anchored: bool) -> WalkForward | None:
    if train is None and test is None and not anchored:
        return None
    if train is None or test is None:
        raise InputError("Walking forward needs the lengths of both windows, like --train 60d --test 20d.")
    walk = WalkForward(duration_ms(train, "--train"), duration_ms(test, "--test"), anchored)
    if not (walk.train_ms and walk.test_ms):
        raise InputError("A walk-forward window cannot have a length of zero. Write it like --train 60d --test 20d.")
    return walk


def windows_of(walk: WalkForward, tables: Iterable[BarTable], start_at: int, end_at: int) -> list[Window]:
    """Edges move back to a bar's close, so that each bar after the first training window is tested exactly once."""
    closes = np.concatenate([[start_at], *(table.close_at for table in tables)])
    closes = np.unique(closes[(closes >= start_at) & (closes <= end_at)])

    def edge(at: int) -> int:
        return int(closes[closes.searchsorted(at, "right") - 1])

    if (count := -((start_at + walk.train_ms - end_at) // walk.test_ms)) < 1:
        raise InputError(
            f"The data runs for {(end_at - start_at) / DAY_MS:.4g} days, from {to_iso(start_at)} to {to_iso(end_at)}, "
            "which leaves none to test on after the first training window. Shorten --train, or add data."
        )
    if count > MAX_RUNS:
        raise InputError(f"That makes {count:,} windows, and a sweep is limited to {MAX_RUNS:,} runs. Lengthen --test.")
    windows = []
    for index in range(count):
        test_at = start_at + walk.train_ms + index * walk.test_ms
        train_at = start_at if walk.anchored else test_at - walk.train_ms
        window = Window(edge(train_at), edge(test_at), edge(test_at + walk.test_ms))
        if window.test_at == window.end_at:
            continue  # the market was closed
        if window.train_at == window.test_at:
            raise InputError(f"No bar lies in the training window that ends at {to_iso(test_at)}. Lengthen --train.")
        windows.append(window)
    return windows
