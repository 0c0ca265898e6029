"""The check on cut histories refuses what reads later bars, and passes what only rounds differently."""

import re

import numpy as np
import pandas as pd
import pytest

from backtape.engine.features.look_ahead import LookAheadError
from backtape.engine.features.table import FeatureError
from support.features import agent_of, play_features, walk

PRICES = walk(1_500)


def four_hourly(close, **how):
    return close.resample("4h", **how).last()


def rare_rise(close):
    rise = close.shift(-1) / close
    return rise > 1.0105


LEAKS = {
    "the next close": lambda close: close.shift(-1),
    "a rare rise to come": rare_rise,
    "a rare rise among sound signals": lambda close: rare_rise(close) | (close.pct_change() < -0.008),
    "a signal that the future confirms": lambda close: (close.pct_change() < -0.009) & (close.shift(-5) > close),
    "the whole mean": lambda close: close - close.mean(),
    "the whole minimum": lambda close: close / close.min(),
    "a whole rank, as a boolean": lambda close: close.rank(pct=True) > 0.99,
    "a scaler": lambda close: (close - close.min()) / (close.max() - close.min()),
    "a centred window": lambda close: close.rolling(9, center=True).mean(),
    "a backward fill of the first rows": lambda close: close.rolling(5).mean().bfill(),
    "a backward fill of gaps": lambda close: close.where(close.index.hour != 7).bfill(),
    "a coarser bar by its open": lambda close: four_hourly(close, closed="right").reindex(close.index, method="ffill"),
    "interpolation": lambda close: close.where(close.index.hour % 4 == 0).interpolate(),
    "a leak that needs 700 rows to run": lambda close: rare_rise(close) & (close.iloc[700] > 0),
    "unseeded randomness": lambda close: np.random.default_rng().random(len(close)),
}
SOUND = {
    "an exponential mean": lambda close: close.ewm(span=50).mean(),
    "rolling windows": lambda close: (close - close.rolling(30).mean()) / close.rolling(30).std(),
    "expanding windows": lambda close: close.expanding().rank() / close.expanding().std(),
    "a coarser bar by its close": lambda close: four_hourly(close, closed="right", label="right").reindex(
        close.index, method="ffill"
    ),
    "a filter that rounds by length": lambda close: (
        close
        - np.fft.irfft(np.fft.rfft(close, 2 * len(close) + 8) * np.fft.rfft([1.0], 2 * len(close) + 8))[: len(close)]
        + close.diff().fillna(0)
    ),
    "code that needs 200 rows": lambda close: np.r_[
        np.full(199, np.nan), np.lib.stride_tricks.sliding_window_view(close, 200).mean(axis=1)
    ],
    "infinity": lambda close: 1 / (close.diff() > 0),
}


def check(column, bars=PRICES, **options):
    return play_features(bars, agent_of(lambda frame: {"x": column(frame.close), "wake": frame.close < 0}, **options))


@pytest.mark.parametrize("name", LEAKS)
def test_a_leak_is_refused(name):
    with pytest.raises(LookAheadError, match="column 'x' for BTC"):
        check(LEAKS[name])


@pytest.mark.parametrize("name", SOUND)
def test_sound_code_passes(name):
    assert check(SOUND[name])[0].events[-1].type == "run_completed"


def test_the_refusal_gives_the_first_time_both_values_and_the_causes():
    first = int(np.argmax(rare_rise(pd.Series(PRICES))))
    time = (pd.Timestamp("2025-01-06") + pd.Timedelta(hours=first + 1)).strftime("%Y-%m-%dT%H:%M:%SZ")
    with pytest.raises(
        LookAheadError, match=re.escape(f"at {time} is True with the whole history, but False")
    ) as raised:
        check(rare_rise)
    assert "negative shift" in str(raised.value)


@pytest.mark.parametrize("panel", [False, True])
def test_a_rare_leak_in_one_of_many_symbols_is_found(panel):
    bars = {f"S{number:02}": [100.0] * 60 for number in range(30)} | {"S17": [100.0] * 41 + [120.0] * 19}
    kind = agent_of(lambda frame: {"x": frame.close.shift(-1) > frame.close}, panel=panel)
    with pytest.raises(LookAheadError, match="'x' for S17 at 2025-01-07T17:00:00Z"):
        play_features(bars, kind)


def test_code_that_runs_only_on_the_whole_history_is_refused():
    with pytest.raises(FeatureError, match="cannot be checked"):
        check(lambda close: np.zeros(len(PRICES)))


def test_the_check_costs_a_small_multiple_of_one_computation():
    lengths = []

    def cross(close):
        lengths.append(len(close))
        return np.sign(close.rolling(50).mean() - close.rolling(200).mean())

    check(cross, walk(30_000))
    assert len(lengths) < 30
    assert sum(lengths) < 2.6 * 30_000
