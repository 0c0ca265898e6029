"""What a features method is handed, what it may return, and what `decide` then reads."""

import gc
import math
from types import FunctionType, ModuleType

import numpy as np
import pandas as pd
import pytest

import backtape
from backtape.engine.features.table import FeatureError
from backtape.events.ticks import CorporateAction
from support.features import agent_of, play_features
from support.harness import hour, play, rate
from support.shared_data import DATA, needs_real_data


def seen(bars, compute, act, panel=False, **options):
    return play_features(bars, agent_of(compute, act, panel), **options)[1].seen


def test_the_frame_has_the_warm_up_close_times_the_symbol_and_the_last_settled_rate():
    frames = []
    rows = [(10, 12, 9, 11, 5), 11, 12, 13]
    seen(rows, lambda bars: frames.append(bars) or bars, None, warmup=2, funding=[rate(2, 0.01), rate(3.5, 0.02)])
    whole = frames[0]
    assert whole.attrs["symbol"] == "BTC"
    assert list(whole.index) == list(pd.date_range("2025-01-06T01:00Z", periods=4, freq="h"))
    assert whole.iloc[0].tolist()[:5] == [10, 12, 9, 11, 5]
    assert whole.funding_rate.fillna(0).tolist() == [0, 0.01, 0.01, 0.02]


def test_values_keep_their_kind_and_a_missing_one_is_nan():
    def compute(bars):
        up = bars.close > 100
        return {"up": up, "n": np.arange(len(bars)), "was": up.shift(), "nullable": up.astype("Int64").shift()}

    values = seen([100, 101], compute, lambda ctx: [ctx.feature(name) for name in ("up", "n", "was", "nullable")])
    assert repr(values) == "{1: [False, 0, nan, nan], 2: [True, 1, 0.0, 0.0]}"


def test_a_symbol_has_nan_before_its_first_bar_and_its_latest_row_in_a_gap():
    values = seen(
        {"A": [1, 2, 3, 4], "B": [None, 20, None, 40]}, lambda bars: bars, lambda ctx: ctx.feature("close", "B")
    )
    assert repr(list(values.values())) == "[nan, 20.0, 20.0, 40.0]"


def test_a_panel_gives_columns_by_symbol_and_shared_ones():
    def compute(bars):
        return {"rank": bars.close.rank(axis=1), "spread": bars.close.A - bars.close.B, "raw": bars.close.to_numpy()}

    def act(ctx):
        return ctx.feature("rank", "A"), ctx.feature("spread"), ctx.feature("raw", "B")

    values = seen({"A": [1, 30, 3], "B": [None, 20, 21]}, compute, act, panel=True)
    assert repr(list(values.values())) == "[(1.0, nan, nan), (2.0, 10.0, 20.0), (1.0, -18.0, 21.0)]"


def test_a_panel_may_be_returned_with_a_column_added():
    def compute(bars):
        bars["spread", ""] = bars.close.A - bars.close.B
        return bars

    assert seen(
        {"A": [5], "B": [2]}, compute, lambda ctx: (ctx.feature("spread"), ctx.feature("close", "A")), True
    ) == {1: (3, 5)}


@pytest.mark.parametrize("panel", [False, True])
def test_rows_before_a_split_keep_their_prices_and_later_ones_see_restated_history(panel):
    values = seen(
        [100, 100, 50, 50, 10],
        lambda bars: {"mean": bars.close.expanding().mean(), "volume": bars.volume.cumsum()},
        lambda ctx: (ctx.feature("mean"), ctx.feature("volume"), sum(bar.volume for bar in ctx.bars())),
        panel,
        kind="spot",
        actions=[CorporateAction("BTC", hour(2), split=2), CorporateAction("BTC", hour(4), split=5)],
    )
    assert list(values.values()) == [(100, 1, 1), (100, 2, 2), (50, 5, 5), (50, 6, 6), (10, 31, 31)]


def test_nothing_that_the_agent_or_its_context_leads_to_holds_a_later_row():
    class Keeps:
        @backtape.features
        def signals(self, bars):
            self.bars = bars
            return {"double": bars.close * 2}

        def decide(self, ctx):
            ctx.feature("double")
            waiting, found = [self, ctx], {}
            while waiting:
                each = waiting.pop()
                if id(each) not in found and not isinstance(each, type | ModuleType | FunctionType):
                    found[id(each)] = each
                    waiting += gc.get_referents(each)
            if ctx.bar().close != 777:
                assert not hasattr(self, "bars")
                assert not any(
                    isinstance(each, np.ndarray) and np.isin(each, [777, 1554]).any() for each in found.values()
                )

    assert play_features([100, 101, 777], Keeps)[0].events[-1].decisions == 3


@pytest.mark.parametrize(
    ("compute", "message"),
    [
        (lambda bars: bars["clsoe"], "failed on 3 bars of BTC: KeyError: 'clsoe'"),
        (lambda bars: None, "returned nothing"),
        (lambda bars: bars.close, "returned a Series"),
        (lambda bars: {}, "returned no column"),
        (lambda bars: {"x": bars.close.diff().dropna()}, "'x' with 2 values"),
        (lambda bars: {"x": 1.0}, "'x' as a float"),
        (lambda bars: {"x": bars.close.iloc[-1]}, "'x' as a float64"),
        (lambda bars: {"x": ["a", "b", "c"]}, "'x' with string values"),
        (lambda bars: {"x": bars.index}, "'x' with datetime values"),
        (lambda bars: {"x": bars}, r"'x' with the shape \(3, 5\)"),
        (lambda bars: {"x": bars.close[::-1]}, "another index"),
        (lambda bars: {1: bars.close}, "a column named 1"),
    ],
)
def test_a_bad_result_is_refused_with_a_line(compute, message):
    with pytest.raises(FeatureError, match=rf"features.py, line \d+: Agent.signals.*{message}"):
        seen([1, 2, 3], compute, None)


def test_a_misspelt_column_and_an_agent_without_features_get_the_remedy():
    with pytest.raises(backtape.InputError, match="Did you mean 'close'"):
        seen([1], lambda bars: bars, lambda ctx: ctx.feature("clse"))
    with pytest.raises(backtape.InputError, match="Mark a method"):
        play([1], lambda ctx: ctx.feature("x"))


@pytest.mark.parametrize(
    "call",
    [
        lambda ctx: ctx.feature("x"),
        lambda ctx: ctx.plot("x", 1),
        lambda ctx: ctx.file("x"),
        lambda ctx: ctx.note("x", y=1),
    ],
)
def test_a_run_in_format_1_asks_for_a_new_one(call):
    with pytest.raises(backtape.InputError, match="needs a new run"):
        play([1], call, version=1)


@needs_real_data
def test_ta_lib_gives_its_own_figures():
    import talib

    def compute(bars):
        prices = bars.high, bars.low, bars.close
        return {
            "adx": talib.ADX(*prices, 14),
            "cci": talib.CCI(*prices, 20),
            "mfi": talib.MFI(*prices, bars.volume, 14),
        }

    values = []
    kind = agent_of(compute, lambda ctx: values.append([ctx.feature(name) for name in ("adx", "cci", "mfi")]))
    backtape.run({"market": {"bars": DATA / "perp/csv_2025-10/BTCUSDT-5m.csv"}, "agent": {"python": kind}})
    assert math.isnan(values[0][0])
    assert values[-1] == pytest.approx([6.45766169, -21.34698645, 49.08036557], abs=1e-8)
