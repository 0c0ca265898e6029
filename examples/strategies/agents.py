"""Three first strategies. Each says what it wants to hold, and the broker sizes the trades."""

from statistics import fmean, pstdev

import backtape


class Rotation:
    """Holds equal parts of the symbols that rose most."""

    def __init__(self, count: int = 2, lookback: int = 60) -> None:
        self.count = count
        self.lookback = lookback

    def decide(self, ctx: backtape.Context) -> None:
        histories = {symbol: ctx.bars(symbol, self.lookback + 1) for symbol in ctx.symbols}
        gains = {
            symbol: bars[-1].close / bars[0].close for symbol, bars in histories.items() if len(bars) > self.lookback
        }
        best = sorted(gains, key=gains.__getitem__, reverse=True)[: self.count]
        ctx.rebalance(dict.fromkeys(best, 1 / self.count), band=0.02)


class Trend:
    """Goes all in on a breakout, either way, and leaves the exit to a trailing stop."""

    def __init__(self, lookback: int = 40, trail_pct: float = 8) -> None:
        self.lookback = lookback
        self.trail_pct = trail_pct

    def decide(self, ctx: backtape.Context) -> None:
        *earlier, close = (bar.close for bar in ctx.bars(self.lookback + 1))
        if ctx.position() or len(earlier) < self.lookback or min(earlier) <= close <= max(earlier):
            return
        ctx.target(weight=1 if close > max(earlier) else -1, tag="breakout")
        ctx.protect(trail_pct=self.trail_pct)


class Pair:
    """Sells the dearer of two symbols against the cheaper, until their ratio is back at its mean."""

    def __init__(self, one: str, other: str, lookback: int = 30, entry_z: float = 1.5) -> None:
        self.one, self.other = one, other
        self.lookback = lookback
        self.entry_z = entry_z

    def decide(self, ctx: backtape.Context) -> None:
        closes = ctx.panel("close", self.lookback)
        ratios = (closes[self.one] / closes[self.other]).dropna().tolist()
        if len(ratios) < self.lookback or not (spread := pstdev(ratios)):
            return
        z, held = (ratios[-1] - fmean(ratios)) / spread, ctx.position(self.one).qty
        if not held and abs(z) > self.entry_z:
            weight = -0.5 if z > 0 else 0.5
            ctx.rebalance({self.one: weight, self.other: -weight})
        elif held * z > 0:
            ctx.rebalance({})
