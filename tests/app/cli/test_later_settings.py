"""The terminal speaks plainly of margin accounts, partial fills and keys that are left at their defaults."""

import pandas as pd

import backtape
from support.cli import cli


def short(ctx):
    if not ctx.orders and not ctx.position():
        ctx.sell(qty=20, tag="hedge")


def test_the_audit_words_interest_and_partial_fills_and_a_diff_shows_defaults():
    prices = dict.fromkeys(("open", "high", "low", "close", "volume"), 100)
    market = {"bars": pd.DataFrame({"date": pd.date_range("2025-03-03", periods=3), "symbol": "A", **prices})}
    spec = {"market": market | {"kind": "margin"}, "agent": {"python": short}}
    costly = backtape.run(spec | {"broker": {"borrow_rate_pct": 36, "max_volume_pct": 5}}).run_id
    shown = cli("audit", costly, "--at", "2025-03-06T00:00Z").out
    assert "(market, hedge): sell 5 A" in shown and "10 still to fill" in shown
    assert "interest: paid 0.5 for 1 day" in shown and "with 0.5 for borrowing A" in shown
    change = backtape.diff(costly, backtape.run(spec).run_id).spec_changes["broker.borrow_rate_pct"]
    assert (change.a, change.b) == (36, 0)
