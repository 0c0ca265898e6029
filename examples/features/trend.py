"""Follows the direction of a strong trend, by TA-Lib's ADX and directional indicators."""

import numpy as np
import pandas as pd
import talib

import backtape


class Trend:
    def __init__(self, period: int = 96, strength: float = 15) -> None:
        self.period, self.strength = period, strength

    @backtape.features
    def signals(self, bars: pd.DataFrame) -> dict[str, pd.Series]:
        inputs = bars.high, bars.low, bars.close, self.period
        adx = talib.ADX(*inputs)
        side = np.sign(talib.PLUS_DI(*inputs) - talib.MINUS_DI(*inputs)).where(adx > self.strength, 0)
        return {"adx": adx, "side": side, "wake": side != side.shift(fill_value=0)}

    def decide(self, ctx: backtape.Context) -> None:
        ctx.note("The trend changed.", adx=ctx.feature("adx"))
        ctx.target(weight=ctx.feature("side") / 2)
