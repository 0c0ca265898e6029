"""A benchmark's file gives the right return, or says why it may not."""

import pandas as pd
import pytest

from backtape.adapters.specs import load_spec
from backtape.projections.prices import benchmark_growth
from backtape.service.lifecycle.create import prepare_market


def bars(opens, closes, step):
    times = pd.date_range("2025-03-03", periods=len(opens), freq=step, tz="UTC")
    frame = pd.DataFrame({"time": times, "symbol": "A", "open": opens, "close": closes, "volume": 1})
    return frame.assign(high=frame[["open", "close"]].max(axis=1), low=frame[["open", "close"]].min(axis=1))


def prepared(own, benchmark):
    return prepare_market(load_spec({"market": {"bars": own, "benchmark": benchmark, "kind": "spot"}}).market)


@pytest.mark.parametrize(("count", "step", "growth"), [(48, "h", 1.32), (2, "D", 1.2)])
def test_it_is_bought_at_its_first_open_only_if_the_run_ticks_before_its_first_close(count, step, growth):
    own = bars([1] * count, [1] * count, step)
    market = prepared(own, bars([100, 110], [110, 132], "D"))
    ticks = (own.time + pd.Timedelta(1, step)).to_numpy("datetime64[ms]").astype("int64")
    assert (benchmark_growth(ticks, market.benchmark)[-1], market.warnings) == (pytest.approx(growth), ())


def test_a_split_that_its_file_does_not_list_is_warned_of_and_its_weekends_are_not():
    prices = [100, 100, 100, 50, 50, 50, 50]
    (warning,) = prepared(bars([1] * 9, [1] * 9, "D"), bars(prices, prices, "B")).warnings
    assert warning.startswith("market.benchmark: the price jumps from 100 to 50")
    assert "market.actions" not in warning
