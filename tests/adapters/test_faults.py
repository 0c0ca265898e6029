import time
from collections import Counter

import pytest

from backtape.adapters.faults import InjectedFaultError, call_with_fault, draw_fault
from backtape.events.faults import FaultSpec


def draws(count, **settings):
    return [draw_fault(FaultSpec(**settings), number) for number in range(count)]


def test_faults_come_at_the_asked_probability_in_equal_kinds():
    counts = Counter(draws(30_000, probability=0.3, seed=1))
    assert [counts[kind] for kind in ("latency", "abort", "drop")] == pytest.approx([3_000] * 3, rel=0.06)


def test_the_seed_decides_which_calls_meet_a_fault():
    assert draws(200, probability=0.5, seed=1) == draws(200, probability=0.5, seed=1)
    assert draws(200, probability=0.5, seed=1) != draws(200, probability=0.5, seed=2)


def test_probabilities_of_zero_and_one_are_exact():
    assert set(draws(2_000, probability=0)) == {None}
    assert set(draws(2_000, probability=1, kinds=("drop",))) == {"drop"}


@pytest.mark.parametrize(("kind", "calls_made"), [("abort", 0), ("drop", 1)])
async def test_a_dropped_call_reaches_the_target_and_an_aborted_one_does_not(kind, calls_made):
    calls = []

    async def call():
        calls.append(1)

    with pytest.raises(InjectedFaultError, match=f"injected {kind}"):
        await call_with_fault(FaultSpec(probability=1), kind, call)
    assert len(calls) == calls_made


async def test_latency_delays_a_call_and_keeps_its_reply():
    async def clock():
        return time.monotonic()

    began = time.monotonic()
    assert await call_with_fault(FaultSpec(probability=1, latency_ms=30), "latency", clock) - began >= 0.029
