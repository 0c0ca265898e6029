"""Seeded random trading over several symbols, which meets the combinations that nobody thought of typing."""

import pandas as pd
from kept.markets import actions, funding, headlines, hours, sessions, walk, weekdays
from kept.recipe import FORK, Recipe, agent_file, extended, run_of

CAPS = {"max_position_pct": 60, "max_exposure_pct": 120, "max_leverage": 3, "min_notional_usd": 800}


def perpetuals(symbols, move):
    def market(count):
        bars = {name: walk(name, hours(count), 50 * (1 + at), move, 0.04, 0.04) for at, name in enumerate(symbols)}
        rates = {name: funding(name, hours(count // 8 + 1, step="8h")) for name in symbols}
        news = headlines(
            *((f"2025-01-06T{hour:02}:20Z", f"Item {hour}", symbols[hour % 2]) for hour in range(2, 20, 3))
        )
        return {"bars": bars, "funding": rates, "news": news, "warmup": 3}

    return market


def shares(kind, calendar):
    days = weekdays(30, "2025-03-03")
    listed = {"A": {6: (2, 0), 11: (1, 0.4), 25: (1.5, 0)}, "B": {9: (0.25, 0), 23: (1, 1.1)}, "C": {14: (1.5, 0.2)}}

    def market(count):
        bars, due = {}, {}
        for name, rows in listed.items():
            splits = {index: split for index, (split, _) in rows.items()}
            bars[name] = walk(name + calendar, days[: count // 2], move=0.03, halts=0.05, splits=splits)
            due[name] = actions(*((f"{days[index]:%F}", *row) for index, row in rows.items()))
        return {"bars": bars, "actions": due, "kind": kind, "calendar": calendar, "adjusted": "none"}

    return market


def intraday_shares(count):
    times = sessions(weekdays(count // 10, "2025-03-06"), "09:30", "15:30", "30min")
    return {"bars": {name: walk(name, times, gaps=0.03, halts=0.03) for name in "AB"}, "calendar": "XNYS"}


def mixed_lengths(count):
    times = hours(count)
    slow = pd.date_range(times[0], periods=count // 4, freq="4h")
    return {"bars": {"FAST": walk(7, times), "SLOW": walk(8, slow, move=0.04)}}


def scenario(market, seed, every=None, params=None, **sections):
    agent = {"python": agent_file("dice.py:Dice"), "seed": seed, "every": every, "params": params or {}}
    make = run_of(lambda: {"market": market(44), "agent": agent, **sections})
    return Recipe(make, FORK | {"extend": extended(lambda: market(60))})


RECIPES = {
    "random-perpetuals": scenario(perpetuals("ABC", 0.02), 1, broker={"leverage": 2, "slippage_bps": 2}),
    "random-liquidations": scenario(
        perpetuals("ABC", 0.05), 2, params={"stake": 8, "reach": 0.15}, broker={"leverage": 25}
    ),
    "random-many-positions": scenario(
        perpetuals("ABCDEFG", 0.02), 3, "2h", {"stake": 1, "reach": 0.1}, broker={"leverage": 5}
    ),
    "random-risk-limits": scenario(
        perpetuals("AB", 0.02), 4, params={"stake": 0.6}, risk=CAPS | {"daily_loss_pct": 1, "drawdown_pct": 6}
    ),
    "random-signals-by-vwap": scenario(
        perpetuals("AB", 0.02), 5, params={"signals": 1}, signals={"await_minutes": 180, "vwap_bars": 2}
    ),
    "random-signals-by-range": scenario(
        perpetuals("AB", 0.02), 6, params={"signals": 1}, signals={"await_minutes": 180, "trigger": "range"}
    ),
    "random-shares-in-lots": scenario(
        shares("spot", "XNYS"), 7, params={"lots": True, "reach": 0.08}, broker={"lot": 1}
    ),
    "random-shares-sold-short": scenario(shares("perp", "XLON"), 8, params={"reach": 0.08, "minutes": 5_000}),
    "random-intraday-shares": scenario(intraday_shares, 9, "1h", risk={"daily_loss_pct": 1}),
    "random-bars-of-two-lengths": scenario(mixed_lengths, 10),
}
