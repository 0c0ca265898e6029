class Script:
    """Makes the listed calls at each numbered decision, and notes their answers and the account."""

    def __init__(self, steps):
        self.steps = steps
        self.decisions = 0

    def decide(self, ctx):
        made = self.steps.get(str(self.decisions), ())
        self.decisions += 1
        for name, arguments, keywords in made:
            ctx.note(getattr(ctx, name)(*arguments, **keywords))
        ctx.note(f"{ctx.equity} {ctx.cash} {ctx.positions} {ctx.orders}")
