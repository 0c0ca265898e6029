"""Plays an agent that has features through the in-memory harness."""

from unittest.mock import patch

import numpy as np

import backtape
from backtape.engine.core import Engine
from backtape.engine.market.replayer import Replayer
from backtape.engine.rehearsal import Supplied
from backtape.events.times import HOUR_MS
from backtape.service.runner.features import FeatureCode, history_of
from support import harness


def agent_of(compute, act=None, panel=False):
    """`compute(bars)` gives the columns. What `act(ctx)` returns is kept in `seen`, by the hour of the tick."""

    class Agent:
        def __init__(self):
            self.seen = {}

        @backtape.features(panel=panel)
        def signals(self, bars):
            return compute(bars)

        def decide(self, ctx):
            self.seen[round(ctx.now.timestamp() * 1000 - harness.START) // HOUR_MS] = act and act(ctx)

    return Agent


def play_features(bars, kind, /, **options):
    """Returns what `harness.play` does, and the agent that decided."""
    replayers, agent = [], kind()

    def replayer(*arguments, **named):
        replayers.append(Replayer(*arguments, **named))
        return replayers[0]

    def engine(config, agents, *arguments, **named):
        history = history_of(replayers[0], config.market)
        features = FeatureCode(None, kind, {}, None).features(config.agent, config.market, history)
        return Engine(config, [Supplied(agent, features)] * len(agents), *arguments, **named)

    with patch.multiple(harness, Replayer=replayer, Engine=engine):
        return harness.play(bars, agent, **options), agent


def walk(count, seed=1):
    return (100 * np.exp(np.random.default_rng(seed).normal(0, 0.004, count).cumsum())).tolist()
