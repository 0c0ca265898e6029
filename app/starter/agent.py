"""A moving-average cross. Change it, then run `backtape run spec.toml`."""

import backtape


class Cross:
    def __init__(self, fast: int = 144, slow: int = 576, stop_pct: float = 3.0) -> None:
        # These come from `params` in spec.toml. Periods count bars, not decisions.
        self.fast = fast
        self.slow = slow
        self.stop_pct = stop_pct
        self.was_above: bool | None = None

    def decide(self, ctx: backtape.Context) -> None:
        fast, slow = ctx.sma(self.fast), ctx.sma(self.slow)
        if fast is None or slow is None:
            return  # too few bars so far

        above = fast > slow
        holding = ctx.position().qty > 0
        if above and self.was_above is False and not holding:
            ctx.note(f"The fast average ({fast:.2f}) crossed above the slow one ({slow:.2f}).")
            # The target is sized at the next bar's open, fees included. A weight of -1 would go short.
            ctx.target(weight=1)
            ctx.protect(stop_loss=ctx.bar().close * (1 - self.stop_pct / 100))
        elif holding and not above:
            ctx.note(f"The fast average ({fast:.2f}) fell below the slow one ({slow:.2f}).")
            ctx.target(weight=0)
        self.was_above = above
