"""Random markets, settings and agents for property tests. Prices are coarse, so touches and ties are common."""

import os
from random import Random

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from backtape.events.run import RunStopping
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

    def __init__(self, activity, signal_share):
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
                self.act(ctx, symbol, ctx.bar(symbol).close)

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

    @property
    def tables(self):
        return {symbol: table(rows, self.hours[symbol] * HOUR_MS, START) for symbol, rows in self.rows.items()}

    def play(self, agent=None, **changes):
        agent = agent or RandomAgent(self.activity, self.signal_share)
        return play(self.tables, agent, may_fail=True, **self.settings | changes)
