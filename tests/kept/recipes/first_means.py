"""An exponential mean of equal closes is inexact only just after its first value, so this reads at every bar."""

from kept.markets import call, scripted, typed
from kept.recipe import Recipe, run_of

PRICES = {"A": 0.1, "B": 0.7}


def spec():
    bars = {symbol: typed([(price,) * 4] * 5) for symbol, price in PRICES.items()}
    readings = [call(name, 3, symbol=symbol) for name in ("ema", "bollinger") for symbol in PRICES]
    readings += [call("macd", 2, 3, 2, symbol) for symbol in PRICES]
    return scripted({"bars": bars}, dict.fromkeys(range(5), readings))


RECIPES = {"first-means-of-equal-closes": Recipe(run_of(spec))}
