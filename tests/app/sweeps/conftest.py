import itertools
import math
import random

import pytest

from support.projects import write_project
from support.workers import pool, worker_thread  # noqa: F401

AGENT = """
import os, time

class Agent:
    def __init__(self, lookback=3, side=1, note="", outage=0):
        if lookback < 1:
            raise ValueError("lookback must be positive")
        self.lookback, self.side, self.outage, self.decisions = lookback, side, outage, 0

    def decide(self, ctx):
        self.decisions += 1
        if self.decisions <= self.outage:
            raise ConnectionError("the signal service is down")
        if os.environ.get("HOLD_LOOKBACK") == str(self.lookback):
            time.sleep(0.2)
        bars = ctx.bars("BTC", self.lookback + 1)
        if len(bars) > self.lookback and self.side:
            wanted = self.side * (1 if bars[-1].close > bars[0].close else -1)
            if change := wanted * 20 - float(ctx.position().qty):
                (ctx.buy if change > 0 else ctx.sell)(qty=abs(change))
"""
SPEC = """
[market]
bars = { BTC = "bars.csv" }
warmup = 24

[agent]
python = "agent.py:Agent"
every = "4h"
"""
_seeds = itertools.count(1)


@pytest.fixture
def spec(tmp_path):
    """A day of warm-up and twelve days of hourly bars that no other test has, so that its trials are its own."""
    chance = random.Random(next(_seeds))
    steps = itertools.accumulate(chance.gauss(0, 0.004) for _ in range(13 * 24))
    return write_project(tmp_path / "project", AGENT, SPEC, [round(100 * math.exp(step), 2) for step in steps])


@pytest.fixture
def worker():
    with worker_thread() as started:
        yield started
