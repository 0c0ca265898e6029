"""Runs whose every name, headline, note, error and model reply would be markup if it were not kept as text."""

import pandas as pd

import backtape
from backtape.adapters.model.scripts import calls_each, says, step_of

MARKUP = '</script><img src=x onerror="window.harmed=1"><a href="//other.example">[a](b)|`$x$` {{7*7}}'
SYMBOL = "=1+1<img src=x onerror=window.harmed=1>|*"
NOTE = f"=SUM(1,2) {MARKUP}"
HEADLINE = f"Headline {MARKUP}"
ERROR = f"Broken {MARKUP}"
THOUGHT = f"Thought {MARKUP}"
REPLY = f"Reply {MARKUP}"
START = pd.Timestamp("2025-01-06", tz="UTC")
CLOSES = [100, 100, 104, 110, 108, 108, 107, 103, 101, 102, 106, 105]


class Agent:
    """By the hour of its tick: buys at 1, is refused at 2, fails at 3, closes at 4, and signals short at 6."""

    def decide(self, ctx):
        if ctx.now.hour == 1:
            ctx.note(NOTE)
            ctx.buy(qty=10)
        elif ctx.now.hour == 2:
            ctx.buy(qty=1_000_000)
        elif ctx.now.hour == 3:
            raise ValueError(ERROR)
        elif ctx.now.hour == 4:
            ctx.close()
        elif ctx.now.hour == 6:
            ctx.signal(SYMBOL, side="short", qty=5, take_profit=104, stop_loss=120, minutes=600)


def hostile_market():
    opens = [CLOSES[0], *CLOSES[:-1]]
    bars = pd.DataFrame(
        {"open": opens, "high": map(max, opens, CLOSES), "low": map(min, opens, CLOSES), "close": CLOSES, "volume": 1},
        index=pd.date_range(START, periods=len(CLOSES), freq="h", name="open_time"),
    )
    news = pd.DataFrame({"published_at": [START + pd.Timedelta(minutes=10)], "title": [HEADLINE], "source": [MARKUP]})
    return {"bars": {SYMBOL: bars}, "news": news}


def hostile_run(run_id):
    """It makes $100 on the long and $20 on the short: there are no costs."""
    free = {"maker_bps": 0, "taker_bps": 0, "slippage_bps_per_million": 0}
    spec = {"market": hostile_market(), "broker": free, "signals": {"trigger": "range"}, "agent": {"python": Agent}}
    return backtape.run(spec, run_id=run_id)


def hostile_replies(request):
    """A script for the stand-in: one small purchase at each decision, with markup in all that it says."""
    if step_of(request):
        return says(REPLY)
    order = {"action": "buy", "symbol": "SYNTH", "notional_usd": 100, "reason": MARKUP}
    return calls_each(("propose_order", order), (MARKUP, {"key": MARKUP}), reasoning_content=THOUGHT)


def assert_unharmed(page):
    assert page.locator("main img, main script, main a[href*='other.example']").count() == 0
    assert page.evaluate("() => window.harmed") is None
