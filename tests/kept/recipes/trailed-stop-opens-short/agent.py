class Agent:
    n = 0

    def decide(self, ctx):
        self.n += 1
        if self.n == 1:
            ctx.buy(qty=50, take_profit=110, stop_loss=95)
        elif self.n == 2:
            ctx.cancel(next(o for o in ctx.orders if o.kind == "stop_loss"))
            ctx.sell(qty=ctx.position().qty, stop=102)
        elif self.n == 5:
            ctx.note(f"position {ctx.position().qty}")
