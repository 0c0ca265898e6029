from decimal import Decimal


def raising(error):
    def step(ctx):
        ctx.buy("A", 1)
        raise error

    return step


def endless(ctx):
    while True:
        ctx.note("again")


STEPS = [
    lambda ctx: {}["a"],
    lambda ctx: 1 / 0,
    raising(ValueError("no file /data/prices/a.csv at https://example.com/a?key=1")),
    raising(RuntimeError()),
    raising(SystemExit(3)),
    raising(LookupError(object())),
    raising(ValueError("long " * 500)),
    raising(ValueError("lone \ud800 surrogate")),
    lambda ctx: ctx.buy("A", 1, horoscope=2),
    lambda ctx: ctx.sell("A", 1, horoscope=2),
    lambda ctx: ctx.close("A", horoscope=2),
    lambda ctx: ctx.buy("A", 1, 100),
    lambda ctx: ctx.sell("A", 1, 100),
    lambda ctx: ctx.close("A", 1),
    lambda ctx: ctx.cancel("A", 1),
    lambda ctx: ctx.note("one", "two"),
    lambda ctx: ctx.note(),
    lambda ctx: ctx.bar("A", 1),
    lambda ctx: ctx.sma(),
    lambda ctx: ctx.sma(2, "A", "1h", 1),
    lambda ctx: ctx.signal("A", "long", 1),
    lambda ctx: ctx.horoscope,
    lambda ctx: ctx.horoscope(),
    lambda ctx: ctx.position("A").horoscope,
    lambda ctx: ctx.bar("A").horoscope,
    lambda ctx: ctx.buy("A", 1).horoscope,
    lambda ctx: ctx.buy("A", 1, limit=1) and ctx.orders[-1].horoscope,
    lambda ctx: ctx.buy(1),
    lambda ctx: ctx.buy(qty=1),
    lambda ctx: ctx.buy("A", "1"),
    lambda ctx: ctx.buy("A", True),
    lambda ctx: ctx.buy("A", Decimal(1), limit=[1]),
    lambda ctx: ctx.cancel(1.5j),
    lambda ctx: ctx.bar("AA"),
    lambda ctx: ctx.position(),
    lambda ctx: ctx.funding("Z"),
    lambda ctx: ctx.bars(5, "1h"),
    lambda ctx: ctx.bars("A", -1),
    lambda ctx: ctx.bars("A", 2, "1mo"),
    lambda ctx: ctx.sma(2, "A", "3mo"),
    lambda ctx: ctx.bars("A", 2, "90m"),
    lambda ctx: ctx.bars("A", 2, "5m"),
    lambda ctx: ctx.bars("A", 2, "0h"),
    lambda ctx: ctx.bars("A", 2, "soon"),
    lambda ctx: ctx.news(within="ages"),
    lambda ctx: ctx.news(within="1mo"),
    lambda ctx: ctx.sma(0, "A"),
    lambda ctx: ctx.ema(2.5, "A"),
    lambda ctx: ctx.macd(5, 2, 1, "A"),
    lambda ctx: ctx.bollinger(3, -1, "A"),
    lambda ctx: ctx.model("Is there a model?"),
    lambda ctx: ctx.model([]),
    lambda ctx: ctx.model("Hello", stream=True),
    lambda ctx: ctx.model("Hello", max_tokens=0),
    lambda ctx: ctx.model("Hello", ["tool"]),
    lambda ctx: ctx.record(len, "name"),
    lambda ctx: ctx.record("length", len, object()),
    lambda ctx: ctx.record("length", len, 1),
    lambda ctx: ctx.record("nested", lambda: ctx.record("length", len, "ab")),
    endless,
]


class Mistakes:
    """Makes each mistake once, and rests often enough for the run to go on."""

    def __init__(self):
        self.decisions, self.left = 0, list(STEPS)

    def decide(self, ctx):
        self.decisions += 1
        return self.left.pop(0)(ctx) if self.left and self.decisions % 10 else None


class Broken:
    def __init__(self, after=0):
        self.after = after

    def decide(self, ctx):
        self.after -= 1
        ctx.buy(qty=1)
        if self.after < 0:
            raise KeyError("a")
