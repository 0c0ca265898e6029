"""A run in format 1 is warned where a rule that was corrected since touched it, and only there."""

import pytest

from backtape.events.ticks import CorporateAction
from support.harness import hour, mirrored, play, sessions


def order(side, **terms):
    return lambda ctx: getattr(ctx, side)(**terms)


def breakout(side, high):
    terms = {"stop": mirrored(side, 102), "take_profit": mirrored(side, 106), "stop_loss": mirrored(side, 95)}
    return {"bars": mirrored(side, [100, (100, high, 99, 103), 103]), "agent": {0: order(side, qty=1, **terms)}}


def pair(ctx):
    ctx.buy("A", 400)
    ctx.sell("B", 400)


BUY, CLOSE = order("buy", qty=1), lambda ctx: ctx.close()
SWING = [100, 100, (100, 115, 85, 100)]
TOUCHED = {
    "did not fill in the entry's own bar": breakout("buy", 107),
    "entry's own bar, though": breakout("sell", 107),
    "opened at a better price": sessions([100, 100, (70, 72, 70, 70)]) | {"agent": {0: order("buy", qty=1, limit=95)}},
    "as in a halt": {"bars": [100, 100, (100, 100, 100, 100, 0), 64], "agent": {0: BUY, 1: CLOSE}},
    "from before that bar's open": {
        "bars": [100] * 3,
        "agent": {0: BUY},
        "actions": [CorporateAction("BTC", hour(1.5), dividend=5)],
    },
    "worst at once": {"bars": {"A": SWING, "B": SWING}, "agent": {0: pair}, "leverage": 10},
    "reckoned at entry prices": {
        "bars": [100, 100, 50, 50],
        "agent": {0: order("buy", qty=90), 2: order("buy", qty=90)},
    },
    "more than was left": {
        "bars": [100, 100, (100, 106, 100, 104), (104, 104, 90, 90)],
        "agent": {0: order("buy", qty=2), 1: lambda ctx: (ctx.sell(qty=1, limit=105), ctx.sell(qty=2, stop=95))},
        "kind": "spot",
    },
    "a speck of a position": {
        "bars": [100] * 6,
        "agent": {0: BUY} | dict.fromkeys((1, 2, 3), order("sell", qty=0.333333333333)),
    },
    "part of a lot": {
        "bars": [10, 10, 100],
        "agent": {0: order("buy", qty=25)},
        "actions": [CorporateAction("BTC", hour(2), split=0.1)],
        "lot": 1,
    },
}


def old_warnings(**settings):
    return [text for text in play(**settings).report.summary.warnings if "rules of format 1" in text]


@pytest.mark.parametrize("words", TOUCHED)
def test_each_corrected_rule_is_named_in_format_1_alone(words):
    (warning,) = old_warnings(**TOUCHED[words], version=1)
    assert warning.startswith("1 ") and words in warning and "First, at 2025-01-0" in warning
    assert old_warnings(**TOUCHED[words]) == []


@pytest.mark.parametrize("side", ["buy", "sell"])
def test_a_run_that_no_such_rule_touched_has_no_warning(side):
    assert old_warnings(**breakout(side, 105), version=1) == []
