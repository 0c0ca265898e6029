"""A made-up perpetual market for the demo and for tests.

It uses only `Random.random` and arithmetic that IEEE 754 fixes to the bit (+, -, *, /, sqrt). `exp`, `log` and `gauss`
go through the platform's maths library, and would give other prices, and so another digest, on another machine.
"""

from dataclasses import dataclass
from math import sqrt
from random import Random
from typing import Any

import pandas as pd

from backtape.events.errors import InputError
from backtape.events.times import DAY_MS, HOUR_MS

SYMBOL = "SYNTH"
START_MS = 1_704_067_200_000  # 2024-01-01T00:00:00Z
MAX_BARS = 5_000_000

_START_PRICE = 40_000.0
_DAILY_VOLATILITY = 0.025
_DAILY_TREND = 0.007  # the deviation of a trend's return per day
_TREND_DAYS = 6.0
_CLUSTER_DAYS = 2.0  # how long a calm or a stormy spell lasts
_PULL_DAYS = 365.0  # a weak pull to the starting price keeps a long history in a realistic range
_JUMPS_PER_DAY = 0.2
_DAILY_VOLUME = 30_000.0
_FUNDING_EVERY_MS = 8 * HOUR_MS
_NEWS_LAG_MS = 120_000  # headlines that are all at midnight would be read as dates with no time


@dataclass(frozen=True)
class SyntheticMarket:
    symbol: str
    bars: pd.DataFrame
    funding: pd.DataFrame
    news: pd.DataFrame


def synthetic_market(seed: int = 7, days: int = 90, interval_ms: int = 300_000) -> SyntheticMarket:
    """Bars with trends, clustered volatility and jumps; funding and headlines follow the prices before them."""
    if not 0 < interval_ms <= DAY_MS or DAY_MS % interval_ms:
        raise InputError(f"A synthetic market's interval must divide a day, which {interval_ms} ms does not.")
    most_days = min(MAX_BARS * interval_ms // DAY_MS, 36_500)
    if not 1 <= days <= most_days:
        raise InputError(f"A synthetic market at this interval lasts from 1 to {most_days:,} days, not {days}.")
    rows = _bars(Random(seed), days * DAY_MS // interval_ms, interval_ms)
    prices = [_START_PRICE, *(row[4] for row in rows)]  # prices[n] is the latest after n bars
    return SyntheticMarket(
        SYMBOL,
        _frame(rows, ["open_time", "open", "high", "low", "close", "volume"]),
        _frame(_funding(prices, days, interval_ms), ["funding_time", "funding_rate"]),
        _frame(_news(prices, days, interval_ms), ["published_at", "source", "title"]),
    )


def _normal(random: Random) -> float:
    """Close to a standard normal."""
    draw = random.random
    return (draw() + draw() + draw() - 1.5) * 2


def _bars(random: Random, count: int, interval_ms: int) -> list[tuple[int, float, float, float, float, float]]:
    step_days = interval_ms / DAY_MS
    fade = step_days / _CLUSTER_DAYS
    price, storm, trend = _START_PRICE, 0.0, _DAILY_TREND * _normal(random)
    rows = []
    for index in range(count):
        if random.random() < step_days / _TREND_DAYS:
            trend = _DAILY_TREND * _normal(random)
        storm += 0.4 * sqrt(2 * fade) * _normal(random) - storm * fade
        energy = storm + sqrt(1 + storm * storm)  # always positive, and close to exp(storm)
        volatility = _DAILY_VOLATILITY * sqrt(step_days) * energy
        pull = (_START_PRICE - price) / (_START_PRICE + price) / _PULL_DAYS
        change = (trend + pull) * step_days + volatility * _normal(random)
        if random.random() < _JUMPS_PER_DAY * step_days:
            change += _DAILY_VOLATILITY / 2 * _normal(random)
            storm += 0.3
        close = _rounded(price * (1 + max(change, -0.5)), 100)
        high = _rounded(max(price, close) * (1 + volatility * abs(_normal(random)) / 2), 100)
        low = _rounded(min(price, close) / (1 + volatility * abs(_normal(random)) / 2), 100)
        activity = energy * (0.3 + 0.6 * random.random() + abs(change) / volatility / 2)
        volume = _rounded(_DAILY_VOLUME * step_days * activity, 1_000)
        rows.append((START_MS + index * interval_ms, price, high, low, close, volume))
        price = close
    return rows


def _funding(prices: list[float], days: int, interval_ms: int) -> list[tuple[int, float]]:
    rows = []
    for elapsed_ms in range(_FUNDING_EVERY_MS, days * DAY_MS + 1, _FUNDING_EVERY_MS):
        change = prices[elapsed_ms // interval_ms] / prices[max(elapsed_ms - DAY_MS, 0) // interval_ms] - 1
        rows.append((START_MS + elapsed_ms, _rounded(0.0001 + 0.003 * change, 100_000_000)))
    return rows


def _news(prices: list[float], days: int, interval_ms: int) -> list[tuple[int, str, str]]:
    rows, bars_per_day = [], DAY_MS // interval_ms
    for day in range(1, days + 1):
        price = prices[day * bars_per_day]
        change_pct = 100 * (price / prices[(day - 1) * bars_per_day] - 1)
        move = f"{'rose' if change_pct >= 0 else 'fell'} {abs(change_pct):.1f}%"
        published_at = START_MS + day * DAY_MS + _NEWS_LAG_MS
        rows.append((published_at, "synthetic", f"[Synthetic] {SYMBOL} {move} on the day, to {price:.2f}"))
    return rows


def _rounded(value: float, steps_per_unit: int) -> float:
    return round(value * steps_per_unit) / steps_per_unit


def _frame(rows: list[tuple[Any, ...]], columns: list[str]) -> pd.DataFrame:
    frame = pd.DataFrame(rows, columns=columns)
    frame[columns[0]] = pd.to_datetime(frame[columns[0]], unit="ms", utc=True)
    return frame
