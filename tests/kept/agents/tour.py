"""Agents that make as many kinds of event as they can, for the kept exports."""


class Tour:
    def __init__(self, qty=0.02):
        self.qty = qty
        self.hours = 0

    async def decide(self, ctx):
        self.hours += 1
        close, step = ctx.bar().close, self.hours % 48
        if step == 1:
            ctx.note(f"Brackets, with {len(ctx.bars(n=5, interval='4h'))} longer bars in view.")
            ctx.buy(qty=self.qty, take_profit=close * 1.01, stop_loss=close * 0.99)
        elif step == 10:
            ctx.sell(qty=self.qty, limit=close * 1.002)
            ctx.buy(qty=self.qty, stop=close * 1.2)
        elif step == 14:
            ctx.buy(qty=1_000)
        elif step == 18:
            ctx.cancel()
            ctx.close()
        elif step == 20:
            raise LookupError("no view today")
        elif step == 21:
            ctx.note(await ctx.record("mood", mood, self.hours))
        elif step in (22, 30):
            far = {"entry": close * 0.95} if step == 22 else {}
            ctx.signal(side="long", qty=self.qty, take_profit=close * 1.01, stop_loss=close * 0.9, minutes=360, **far)


def mood(hours):
    return "calm" if hours % 2 else "wary"


class Holder:
    def __init__(self, qty=10):
        self.qty = qty

    def decide(self, ctx):
        if self.qty:
            ctx.buy(qty=self.qty)
            self.qty = 0
