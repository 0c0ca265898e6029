from decimal import Decimal

import numpy as np
import pytest

from backtape.engine.recorded_agent import RecordedAgent
from backtape.events.codec import decode_log
from backtape.projections.plots import PlotRow, plots_of
from support.harness import hour, play


def annotate(ctx):
    ctx.plot("mean", ctx.sma(2))
    ctx.plot("size", 0, "BTC", pane="size")
    ctx.plot("size", np.int64(3), "BTC", pane="size")
    if ctx.bar().close == 102:
        ctx.note("plain")
        ctx.note("sure", confidence=np.float64(0.7), price=Decimal("1.5"), odd=float("nan"), tags=("a",))
    if ctx.bar().close == 104:
        raise ValueError


def test_points_and_fields_are_logged_and_replay_and_a_failure_drops_them():
    played = play([100, 102, 104], annotate, may_fail=True)
    assert plots_of(played.events) == [
        PlotRow(hour(1), "mean", None, None, "price"),
        PlotRow(hour(1), "size", 3, "BTC", "size"),
        PlotRow(hour(2), "mean", 101, None, "price"),
        PlotRow(hour(2), "size", 3, "BTC", "size"),
    ]
    (decision,) = played.of("decision")
    assert decision.notes == ("plain", "sure")
    assert decision.note_fields == ({}, {"confidence": 0.7, "price": 1.5, "odd": None, "tags": ["a"]})
    assert play([100, 102, 104], RecordedAgent(decode_log(played.lines)), may_fail=True).lines == played.lines


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ctx: ctx.plot("x", "1"), "must be a number or None, not str"),
        (lambda ctx: ctx.plot(1, "x"), "named by text"),
        (lambda ctx: ctx.plot("x", 1, "ETH"), "not in this run's data"),
        (lambda ctx: ctx.note("x", what=object()), "a note's fields must be"),
        (lambda ctx: ctx.file("x"), "List it in agent.files"),
    ],
)
def test_a_bad_argument_fails_the_decision(call, message):
    assert message in play([100], call, may_fail=True).of("decision_failed")[0].error
