"""Follows the two-day trend, and waits for a pullback before entering. The engine manages each trade."""

import backtape


class Pullback:
    def __init__(self, risk_pct: float = 0.5) -> None:
        self.risk_pct = risk_pct

    def decide(self, ctx: backtape.Context) -> None:
        trend, swing = ctx.ema(576), ctx.atr(14, interval="1h")
        if trend is None or swing is None:
            return
        close = ctx.bar().close
        direction = 1 if close > trend else -1
        entry, risk = close - direction * swing / 2, 3 * swing
        ctx.note(f"The close is {close - trend:+.0f} from the trend, and an hour's range is about {swing:.0f}.")
        ctx.signal(
            side="long" if direction > 0 else "short",
            qty=round(min(ctx.equity * self.risk_pct / 100 / risk, ctx.equity * 0.9 / entry), 4),
            entry=round(entry, 1),
            take_profit=round(entry + direction * 2 * risk, 1),
            stop_loss=round(entry - direction * risk, 1),
            minutes=24 * 60,
        )
