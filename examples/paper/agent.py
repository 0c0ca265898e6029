import backtape


class AboveAverage:
    """Holds while the price is above its average of five bars."""

    def decide(self, ctx: backtape.Context) -> None:
        average = ctx.sma(5)
        if average is None:
            return
        if ctx.bar().close > average and ctx.position().qty == 0:
            ctx.buy(qty=10)
        elif ctx.bar().close < average and ctx.position().qty > 0:
            ctx.close()
