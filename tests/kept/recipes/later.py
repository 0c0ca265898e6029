"""The orders, terms and research tools that came with format 2."""

import pandas as pd
from kept.markets import actions, funding, hours, walk, weekdays
from kept.recipe import FORK, Recipe, agent_file, extended, run_of

ORDERS = {"python": agent_file("later.py:Orders")}
TIERS = [[0, 0.004], [5_000, 0.02], [20_000, 0.05]]


def perpetuals(margin):
    times = hours(120)
    bars = {symbol: walk(seed, times, move=0.03) for seed, symbol in enumerate("AB")}
    marks = {symbol: each.assign(low=each[["open", "close"]].min(axis=1)) for symbol, each in bars.items()}
    market = {"bars": bars, "mark": marks, "funding": {symbol: funding(1, times[8::8]) for symbol in bars}}
    broker = {"margin": margin, "leverage": 25, "symbols": {"A": {"lot": 0.1, "margin_tiers": TIERS}}}
    return {"market": market, "broker": broker, "agent": ORDERS}


def shares():
    days = weekdays(30)
    bars = {"A": walk(3, days, splits={12: 0.3}), "B": walk(4, days), "C": walk(5, days[:20])}
    events = {"A": actions((days[12], 0.3, 0), (days[20], 1, 0.5))}
    market = {"kind": "margin", "calendar": "XNYS", "bars": bars, "actions": events, "adjusted": "none"}
    rates = {"borrow_rate_pct": 4, "debit_rate_pct": 7, "cash_rate_pct": 3}
    broker = {"leverage": 2, "lot": 1, "min_fee": 1, "fee_per_unit": 0.005, "max_volume_pct": 2, **rates}
    return {"market": market | {"on_data_end": "close"}, "broker": broker, "agent": ORDERS}


def scored(count):
    scores = pd.DataFrame({"known_at": hours(4, step="17h"), "score": [1, 2, 3, 4]})
    return {"bars": {"A": walk(6, hours(90))[:count]}, "data": {"scores": {"source": scores}}}


def research():
    return {"market": scored(60), "agent": {"python": agent_file("later.py:Research")}}


RECIPES = {
    "later-orders-cross": Recipe(run_of(lambda: perpetuals("cross")), since=2),
    "later-orders-isolated": Recipe(run_of(lambda: perpetuals("isolated")), since=2),
    "later-orders-on-shares": Recipe(run_of(shares), since=2),
    "features-and-tables": Recipe(run_of(research), FORK | {"extend": extended(lambda: scored(90))}, since=2),
}
