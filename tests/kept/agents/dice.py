class Dice:
    """Proposes at random, near the price, so that orders often meet the bars and the gate's limits."""

    def __init__(self, reach=0.03, stake=0.3, lots=False, signals=0.1, minutes=300):
        self.reach, self.stake, self.lots, self.signals, self.minutes = reach, stake, lots, signals, minutes

    def decide(self, ctx):
        self.draw = ctx.random.random
        for symbol in ctx.symbols:
            if ctx.bar(symbol) and self.draw() < 0.6:
                ctx.note(self.act(ctx, symbol))
        if self.draw() < 0.2:
            symbol = ctx.symbols[0]
            ctx.note(f"{ctx.positions} {ctx.orders} {ctx.equity} {ctx.funding(symbol)} {ctx.news(symbol, n=1)}")
            ctx.note([ctx.sma(3, symbol), ctx.ema(3, symbol), ctx.vwap(3, symbol), ctx.bollinger(3, 2, symbol)])
            ctx.note([ctx.rsi(3, symbol), ctx.atr(3, symbol), ctx.macd(2, 4, 2, symbol), ctx.bar(symbol)])

    def act(self, ctx, symbol):
        draw, close, held = self.draw, ctx.bar(symbol).close, ctx.position(symbol).qty
        roll, sign = draw(), 1 if draw() < 0.5 else -1
        if roll < 0.15:
            return ctx.cancel(symbol)
        if roll < 0.3:
            return ctx.close(symbol)
        if roll < 0.45 and held:
            sign, qty = -1 if held > 0 else 1, abs(held) / (1 + int(draw() * 3))
        else:
            qty = round(max(ctx.equity, 100) * self.stake * (0.1 + draw()) / close, 3)
        qty = max(int(qty), 1) if self.lots else qty
        kind = ("market", "limit", "stop")[int(draw() * 3)]
        entry = close if kind == "market" else self.away(close, sign if kind == "stop" else -sign)
        exits = {"take_profit": self.away(entry, sign), "stop_loss": self.away(entry, -sign)}
        if draw() < self.signals:
            waits = {} if kind == "market" else {"entry": entry}
            return ctx.signal(symbol, "long" if sign > 0 else "short", qty, minutes=self.minutes, **exits, **waits)
        levels = {name: level for name, level in exits.items() if draw() < 0.7}
        return (ctx.buy if sign > 0 else ctx.sell)(symbol, qty, **levels, **({} if kind == "market" else {kind: entry}))

    def away(self, price, sign):
        return round(price * (1 + sign * self.reach * (0.05 + self.draw())), 2)
