import math
import random
import statistics

import numpy as np
import pandas as pd
import pytest

from backtape.engine.indicators import ATR, EMA, MACD, RSI, SMA, VWAP, Bollinger
from backtape.events.errors import InputError
from backtape.events.ticks import Bar


@pytest.fixture(params=[114_000.0, 0.0000285])
def market(request):
    draw = random.Random(1)
    close = pd.Series([1 + draw.gauss(0, 0.001) for _ in range(400)]).cumprod() * request.param
    spread = pd.Series([draw.random() / 2000 for _ in close])
    volume = [draw.random() * 50 for _ in close]
    return pd.DataFrame({"high": close * (1 + spread), "low": close * (1 - spread / 2), "close": close, "v": volume})


def bar(high, low, close, volume):
    return Bar("X", 0, 1, close, high, low, close, volume)


def bars_of(market):
    return [bar(*row) for row in market.itertuples(index=False)]


def stream(indicator, inputs, field=None):
    values = []
    for item in inputs:
        value = indicator.update(item)
        assert value == indicator.value
        values.append(math.nan if value is None else getattr(value, field) if field else value)
    return values


def seeded_average(series, period, alpha):
    known = series.dropna()
    seeded = known.iloc[period - 1 :].copy()
    seeded.iloc[0] = known.iloc[:period].mean()
    return seeded.ewm(alpha=alpha, adjust=False).mean().reindex(series.index)


def ema(series, period):
    return seeded_average(series, period, 2 / (period + 1))


@pytest.mark.parametrize("period", [1, 2, 20])
def test_averages_match_pandas(market, period):
    np.testing.assert_allclose(stream(SMA(period), market.close), market.close.rolling(period).mean(), rtol=1e-12)
    np.testing.assert_allclose(stream(EMA(period), market.close), ema(market.close, period), rtol=1e-12)


def test_rsi_matches_pandas(market):
    change = market.close.diff()
    gain, loss = (seeded_average(side.clip(lower=0), 14, 1 / 14) for side in (change, -change))
    np.testing.assert_allclose(stream(RSI(), market.close), 100 - 100 / (1 + gain / loss), rtol=1e-10)


@pytest.mark.parametrize(("prices", "expected"), [([1, 2, 3], 100), ([3, 2, 1], 0), ([2, 2, 2], 50)])
def test_rsi_of_a_one_way_or_flat_market(prices, expected):
    assert stream(RSI(2), prices)[-1] == expected


def test_bollinger_matches_an_exact_deviation(market):
    lower, middle, upper = (np.array(stream(Bollinger(), market.close, part)) for part in ("lower", "middle", "upper"))
    deviation = market.close.rolling(20).apply(statistics.pstdev, raw=True)
    np.testing.assert_allclose(middle, market.close.rolling(20).mean(), rtol=1e-12)
    np.testing.assert_allclose(upper - middle, 2 * deviation, rtol=1e-10)
    np.testing.assert_allclose(middle - lower, 2 * deviation, rtol=1e-10)


@pytest.mark.parametrize("moving", range(20, 42, 3))
def test_bollinger_bands_close_when_the_price_stops(market, moving):
    bands, price = Bollinger(), market.close.iloc[-1]
    stream(bands, [*market.close[:moving], *[price] * 20], "middle")
    assert bands.value == (price, price, price)


def test_macd_matches_pandas(market):
    line = ema(market.close, 12) - ema(market.close, 26)
    signal = ema(line, 9)
    for field, expected in {"macd": line.where(signal.notna()), "signal": signal, "histogram": line - signal}.items():
        np.testing.assert_allclose(stream(MACD(), market.close, field), expected, atol=market.close[0] * 1e-13)


def test_atr_matches_pandas(market):
    before = market.close.shift()
    ranges = pd.concat([market.high - market.low, (market.high - before).abs(), (market.low - before).abs()], axis=1)
    expected = seeded_average(ranges.max(axis=1), 14, 1 / 14)
    np.testing.assert_allclose(stream(ATR(), bars_of(market)), expected, rtol=1e-10)


def test_vwap_matches_pandas_and_is_the_mean_close_when_nothing_traded(market):
    market.loc[103:120, "v"] = 0.0
    turnover = (market.high + market.low + market.close) / 3 * market.v
    volume = market.v.rolling(5).apply(math.fsum)
    expected = (turnover.rolling(5).apply(math.fsum) / volume).where(volume > 0, market.close.rolling(5).mean())
    np.testing.assert_allclose(stream(VWAP(5), bars_of(market)), expected, rtol=1e-11)


def test_sma_forgets_the_rounding_error_of_a_spike():
    assert stream(SMA(4), [0.1] * 5 + [1e18] + [0.1] * 10)[-1] == 0.1


@pytest.mark.parametrize("indicator", [SMA, EMA, RSI, Bollinger, MACD, ATR, VWAP])
@pytest.mark.parametrize("period", [0, -1, 2.5, "5", None, True, 10**12])
def test_a_bad_period_is_refused(indicator, period):
    with pytest.raises(InputError, match="must be a whole number of bars"):
        indicator(period)


def test_other_bad_arguments_are_refused():
    with pytest.raises(InputError, match="shorter than slow"):
        MACD(26, 12)
    with pytest.raises(InputError, match="deviations"):
        Bollinger(20, math.nan)
