"""Random markets, settings and agents for property tests. Prices are coarse, so touches and ties are common."""

import os
from random import Random

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from backtape.events.run import RunStopping
from backtape.events.spec import SymbolSpec
from backtape.events.ticks import CorporateAction, FundingRate, Headline
from backtape.events.times import HOUR_MS
from support.harness import START, hour, play, table

seeded = settings(
    max_examples=1_000 if os.environ.get("BACKTAPE_SOAK") else 60,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
seeds = st.integers(0, 2**32)
BARS = 160


class RandomAgent:
    """Draws from `ctx.random`, and notes what it saw, so that any change in its view shows in the log."""

    def __init__(self, activity, signal_share, new_share=0):
        self.new_share = new_share
        self.activity = activity
        self.signal_share = signal_share
        self.equities = {}

    def decide(self, ctx):
        random = ctx.random
        self.equities[round(ctx.now.timestamp() * 1000)] = ctx.equity
        while random.random() < self.activity:
            symbol = random.choice(ctx.symbols)
            if ctx.bar(symbol) is not None:
                ctx.note((ctx.sma(5, symbol), ctx.atr(3, symbol, "4h"), len(ctx.news), ctx.funding(symbol)))
                (self.act_anew if random.random() < self.new_share else self.act)(ctx, symbol, ctx.bar(symbol).close)

    def act_anew(self, ctx, symbol, close):
        """The orders that came after format 1."""
        random, position = ctx.random, ctx.position(symbol)
        figures = position.age, position.weight, position.unrealized_pnl, position.liquidation_price
        ctx.note((ctx.fills, ctx.trades[-1:], ctx.buying_power, figures, ctx.orders))
        sign, choice, tag = random.choice((1, 1, -1)), random.random(), random.choice((None, "t"))
        percent = lambda: random.choice((None, None, 1, 3, 10))  # noqa: E731
        if choice < 0.2:
            size = random.choice(
                ({"weight": sign * random.choice((0, 0.3, 1, 8))}, {"qty": sign * random.randint(0, 9)})
            )
            ctx.target(symbol, tag=tag, **size)
        elif choice < 0.35:
            weights = {each: random.choice((0, 0.2, 1 / len(ctx.symbols), -0.2)) for each in ctx.symbols}
            named = {each: weight for each, weight in weights.items() if random.random() < 0.8}
            ctx.rebalance(named, others=random.choice(("close", "keep")), band=random.choice((0, 0, 0.05)))
        elif choice < 0.6:
            way = -1 if position.qty < 0 else 1
            levels = {
                name: close + by * random.randint(1, 9) for name, by in (("take_profit", way), ("stop_loss", -way))
            }
            ctx.protect(
                symbol, trail_pct=percent(), **{name: at for name, at in levels.items() if random.random() < 0.5}
            )
        else:
            terms = {name: close + random.randint(-3, 3) for name in ("limit", "stop") if random.random() < 0.45}
            if random.random() < 0.25:
                terms["reduce_only"] = True
            else:
                terms |= {"take_profit_pct": percent(), "stop_loss_pct": percent(), "trail_pct": percent()}
            expires = random.choice((None, None, "90m", "5h"))
            (ctx.buy if sign > 0 else ctx.sell)(symbol, random.choice((1, 4, 30)), expires=expires, tag=tag, **terms)

    def act(self, ctx, symbol, close):
        random = ctx.random
        sign, entry = random.choice((1, -1)), random.choice((None, None, close + random.randint(-4, 4)))
        reach = random.choice((3, 8, 30))
        take_profit, stop_loss = ((entry or close) + way * random.randint(1, reach) for way in (sign, -sign))
        qty = random.choice((1, 2, 5, 9, 30, 70, abs(ctx.position(symbol).qty)))
        if random.random() < self.signal_share:
            levels = {"take_profit": take_profit, "stop_loss": stop_loss, "entry": entry}
            ctx.signal(symbol, "long" if sign > 0 else "short", qty, minutes=random.choice((30, 600, 6000)), **levels)
        elif (choice := random.random()) < 0.75:
            level = {random.choice(("limit", "stop")): entry}
            exits = {"take_profit": random.choice((None, take_profit)), "stop_loss": random.choice((None, stop_loss))}
            (ctx.buy if sign > 0 else ctx.sell)(symbol, qty, **level, **exits)
        elif choice < 0.87:
            ctx.close(symbol)
        elif choice < 0.96:
            ctx.cancel(random.choice([None, symbol, *ctx.orders]))
        else:
            raise RuntimeError("changed my mind")


def random_rows(random, count, price=100):
    rows, step, gaps = [], random.choice((1, 1, 3)), random.choice((0, 0, 0.1))
    for _ in range(count):
        opening = max(price + random.choices((0, 1, -1, 15, -15), (60, 10, 10, 1, 1))[0], 20)
        price = max(opening + random.randint(-step, step), 20)
        high, low = max(opening, price) + random.randint(0, step), min(opening, price) - random.randint(0, step)
        row = (opening, high, low, price, random.choice((0, 0, 1, 7.5)))
        row = (opening, opening, opening, opening, 0) if random.random() < 0.03 else row
        rows.append(None if rows and random.random() < gaps else row)
    return rows


class Scenario:
    def __init__(self, seed, symbols=None):
        random = Random(seed)
        is_spot = random.random() < 0.2
        symbols = symbols or "ABC"[: random.choice((1, 1, 2, 3))]
        self.hours = {symbol: 2 if symbol == "C" else 1 for symbol in symbols}
        self.rows = {symbol: random_rows(random, BARS // hours) for symbol, hours in self.hours.items()}
        self.activity, self.signal_share = random.choice((0.05, 0.3, 0.6)), random.choice((0, 0.3, 1))
        stamps = sorted(random.sample(range(1, BARS * 2), 0 if is_spot else random.choice((0, 4, 40))))
        action_hours = sorted(random.sample(range(1, BARS), random.choice((0, 0, 3))))
        self.settings = {
            "kind": "spot" if is_spot else "perp",
            "funding": [
                FundingRate(random.choice(symbols), hour(at / 2), random.uniform(-0.01, 0.01)) for at in stamps
            ],
            "news": [Headline(hour(at), f"at {at}") for at in sorted(random.sample(range(BARS), 3))],
            "actions": [
                CorporateAction(
                    random.choice(symbols), hour(at), random.choice((1, 1.25, 0.8)), random.choice((0, 0.5))
                )
                for at in action_hours
            ],
            "warmup": random.choice((0, 0, 7)),
            "start": hour(8),
            "every": random.choice((None, None, "3h", "1d", "5d")),
            "segment_bars": random.choice((4096, 4096, 50, 7)),
            "turns": [RunStopping(at=hour(90))] if random.random() < 0.1 else [],
            "risk": {
                "check_funds": random.random() < 0.7,
                "daily_loss_pct": random.choice((None, None, 3)),
                "drawdown_pct": random.choice((None, None, 20)),
                "max_exposure_pct": random.choice((None, None, 400)),
            },
            "signals": {
                "trigger": random.choice(("vwap", "range")),
                "vwap_bars": random.choice((1, 3, 12)),
                "await_minutes": random.choice((60, 150, 3000)),
            },
            "cash": 1_000.0,
            "leverage": 1.0 if is_spot else random.choice((1.0, 10.0, 40.0)),
            "maker_bps": random.choice((1.5, -1.0)),
            "taker_bps": 4.5,
            "slippage_bps": random.choice((0.0, 7.0)),
            "slippage_bps_per_million": random.choice((0.0, 5.0)),
            "liquidation_penalty_bps": 50.0,
        }
        self.new_share = random.choice((0, 0.5, 0.9))
        self.mark_offset = 0 if is_spot else random.choice((0, 0, 0, 1, -2))
        if random.random() < 0.6:
            self._add_terms(random, symbols)

    def _add_terms(self, random, symbols):
        settings = self.settings
        if settings["kind"] == "perp" and random.random() < 0.3:
            self.mark_offset = 0
            settings |= {"kind": "margin", "funding": [], "borrow_rate_pct": 40.0, "debit_rate_pct": 90.0}
        if settings["kind"] == "perp":
            settings["margin"] = random.choice(("cross", "isolated"))
        else:
            settings["cash_rate_pct"] = random.choice((0.0, 30.0))
        own = {"lot": random.choice((None, 1.0)), "taker_bps": random.choice((None, 20.0))}
        if settings["kind"] != "spot":
            own["margin_tiers"] = random.choice((None, ((0.0, 0.004), (500.0, 0.02), (3000.0, 0.06))))
            own["leverage"] = random.choice((None, 5.0))
        settings |= {
            "symbols": {symbols[0]: SymbolSpec(**own)},
            "min_fee": random.choice((0.0, 1.0)),
            "fee_per_unit": random.choice((0.0, 0.01)),
            "max_volume_pct": random.choice((None, None, 50.0, 100.0)),
        }
        if len(symbols) > 1 and random.random() < 0.4:
            settings["on_data_end"] = "close"
            self.rows[symbols[1]][BARS - 30 :] = [None] * 30

    @property
    def marks(self):
        """Each traded bar, a little apart."""
        apart = lambda row: row and (*(price + self.mark_offset for price in row[:4]), 0)  # noqa: E731
        marked = {symbol: list(map(apart, rows)) for symbol, rows in self.rows.items() if self.mark_offset}
        return {symbol: table(rows, self.hours[symbol] * HOUR_MS, START) for symbol, rows in marked.items()}

    @property
    def tables(self):
        return {symbol: table(rows, self.hours[symbol] * HOUR_MS, START) for symbol, rows in self.rows.items()}

    def play(self, agent=None, **changes):
        agent = agent or RandomAgent(self.activity, self.signal_share, self.new_share)
        return play(self.tables, agent, may_fail=True, marks=self.marks, **self.settings | changes)
