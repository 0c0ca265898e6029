"""When an agent with a `wake` column is asked."""

import numpy as np
import pytest

from backtape.engine.core import Engine
from backtape.engine.recorded_agent import RecordedAgent
from support.features import agent_of, play_features, walk
from support.harness import play


def waking_at(hours, act=None):
    return agent_of(lambda bars: {"wake": np.isin(np.arange(1, len(bars) + 1), hours)}, act)


def asked(hours, count=16, **options):
    return list(play_features([100] * count, waking_at(hours), **options)[1].seen)


@pytest.mark.parametrize(
    ("hours", "options", "expected"),
    [
        ([2, 3, 9], {}, [2, 3, 9]),
        ([], {}, []),
        ([2, 3, 12, 13], {"every": "4h"}, [4, 12, 16]),
        ([2, 9], {"warmup": 4}, [5, 9]),
        ([2, 5], {"warmup": 4}, [5]),
        ([9], {"warmup": 4}, [9]),
        ([2], {"warmup": 4, "every": "4h"}, [8]),
    ],
)
def test_it_is_asked_where_wake_is_true(hours, options, expected):
    assert asked(hours, **options) == asked(hours, segment_bars=3, fast_forward=False, **options) == expected


def test_any_symbol_wakes_it_and_nan_does_not():
    kind = agent_of(lambda bars: {"wake": bars.close.diff()})
    assert list(play_features({"A": [1, 1, 2, 2, 2], "B": [5, 5, 5, 5, 4]}, kind)[1].seen) == [3, 5]


@pytest.mark.parametrize(("every", "expected"), [(None, [1, 12]), ("2h", [2, 8, 12])])
def test_a_wake_during_a_signal_is_kept_only_under_every(every, expected):
    def signal(ctx):
        return ctx.signal(side="long", qty=1, take_profit=110, stop_loss=90, minutes=270)

    assert (
        list(
            play_features([100] * 12, waking_at([1, 4, 12], lambda ctx: ctx.now.hour < 3 and signal(ctx)), every=every)[
                1
            ].seen
        )
        == expected
    )


@pytest.mark.parametrize("every", [None, "7h"])
def test_jumping_from_wake_to_wake_gives_the_same_log_which_replays_without_the_agent(every, monkeypatch):
    prices, stepped, step = walk(4_000), [], Engine._step

    async def counted(engine, ticks, start, *rest):
        stepped.append((stop := await step(engine, ticks, start, *rest)) - start)
        return stop

    def trade(ctx):
        ctx.buy(qty=int(ctx.feature("wake")), stop_loss=ctx.bar().close * 0.98)

    kind = waking_at(list(range(300, 4_000, 450)), trade)
    slow = play_features(prices, kind, fast_forward=False, every=every)[0]
    monkeypatch.setattr(Engine, "_step", counted)
    assert play_features(prices, kind, every=every)[0].lines == slow.lines
    assert sum(stepped) < 600
    assert play(prices, RecordedAgent(slow.events), every=every).lines == slow.lines


def test_a_silent_hold_logs_what_it_read_only_where_the_agent_is_not_asked_at_every_tick():
    def read(ctx):
        return ctx.feature("wake" if "wake" in columns else "close")

    columns = ["wake"]
    assert play_features([1, 2, 3], waking_at([2], read))[0].field("decision", "features") == [{"BTC": {"wake": True}}]
    columns = []
    assert play_features([1, 2, 3], agent_of(lambda bars: bars, read))[0].of("decision") == []
