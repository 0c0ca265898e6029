"""Agents that use what came with format 2."""

import backtape


class Orders:
    def decide(self, ctx):
        random = ctx.random
        symbol, sign, choice = random.choice(ctx.symbols), random.choice((1, 1, -1)), random.random()
        close, position = ctx.bar(symbol).close, ctx.position(symbol)
        figures = position.age, position.weight, position.unrealized_pnl, position.liquidation_price
        if choice < 0.1:
            verdict = ctx.target(symbol, weight=sign * random.choice((0, 0.3, 1, 4)), tag="target")
        elif choice < 0.2:
            weights = {each: random.choice((0, 0.3, 0.5, -0.2)) for each in ctx.symbols}
            verdict = ctx.rebalance(weights, band=random.choice((0, 0.05)))
        elif choice < 0.35:
            way = -1 if position.qty < 0 else 1
            verdict = ctx.protect(symbol, take_profit=close * (1 + way / 20), trail_pct=random.choice((None, 3)))
        elif choice < 0.6:
            terms = {
                name: round(close * random.uniform(0.98, 1.02), 2)
                for name in ("limit", "stop")
                if random.random() < 0.5
            }
            terms |= random.choice(
                ({"reduce_only": True}, {"trail_pct": 2}, {"stop_loss_pct": 2, "take_profit_pct": 3})
            )
            verdict = (ctx.buy if sign > 0 else ctx.sell)(symbol, 12, expires=random.choice((None, "3d")), **terms)
        else:
            return
        ctx.note((verdict, figures, ctx.fills, ctx.trades[-1:], ctx.buying_power, ctx.orders))


class Research:
    @backtape.features
    def signals(self, bars):
        side = (bars.close > bars.close.shift(5)).astype(int) * 2 - 1
        return {"side": side, "wake": side != side.shift(fill_value=0)}

    def decide(self, ctx):
        score = ctx.data("scores")
        ctx.plot("high", float(ctx.array("high", n=5).max()))
        ctx.note("Turned.", score=score and score["score"], closes=len(ctx.history(n=9)))
        ctx.target(weight=ctx.feature("side") / 2)
