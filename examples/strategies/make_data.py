"""Writes two years of made-up daily bars for six symbols into data/. They say nothing about any real market."""

from pathlib import Path

import numpy as np
import pandas as pd

random = np.random.default_rng(7)
days = pd.date_range("2023-01-01", periods=730)
market = random.normal(0.0003, 0.008, len(days))
walks = {
    symbol: np.cumsum(market + random.normal(0, 0.012, len(days))) for symbol in ("AAA", "BBB", "CCC", "DDD", "EEE")
}
walks["EEF"] = walks["EEE"] + pd.Series(random.normal(0, 0.08, len(days))).ewm(span=15).mean().to_numpy()  # its twin

folder = Path(__file__).with_name("data")
folder.mkdir(exist_ok=True)
for symbol, walk in walks.items():
    close = 100 * np.exp(walk)
    opening = np.concatenate(([100], close[:-1]))
    reach = 1 + np.abs(random.normal(0, 0.004, len(days)))
    prices = {"open": opening, "high": np.maximum(opening, close) * reach, "low": np.minimum(opening, close) / reach}
    bars = pd.DataFrame(prices | {"close": close, "volume": 1_000_000}, index=days.rename("date"))
    bars.round(2).to_csv(folder / f"{symbol}.csv")
