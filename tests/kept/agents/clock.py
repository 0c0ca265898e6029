class Clock:
    """Notes when it is asked and the longer bars that it sees, and keeps buying, so that a halt shows."""

    def __init__(self, intervals=(), qty=0):
        self.intervals, self.qty = intervals, qty

    def decide(self, ctx):
        ctx.note(ctx.now.isoformat())
        for symbol in ctx.symbols:
            for interval in self.intervals:
                ctx.note(f"{interval} {ctx.bars(symbol, 1, interval)} {ctx.sma(2, symbol, interval)}")
            if self.qty:
                ctx.note(ctx.buy(symbol, 1 if ctx.position(symbol) else self.qty))
