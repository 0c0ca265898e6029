"""Load and chaos on a simulated clock, so that every figure has one right value."""

import asyncio
import sys
from contextlib import suppress

import pytest
from pytest import approx

from backtape.stress import FaultSpec, Target, windows
from support.stress_targets import now, scenario, simulate, taking


def only(one):
    return simulate(one).scenarios[0]


def test_the_rate_ramps_from_zero_and_then_holds():
    (window,) = only(scenario(taking(0.02), rps=100, ramp_up=2, duration=3)).windows
    assert [point.requests for point in window.curve] == [25, 75, 100, 100, 100]
    metrics = window.metrics
    assert (metrics.total_requests, metrics.success_rate, metrics.achieved_rps) == (400, 1, 100)
    assert (metrics.mean_ms, metrics.p50_ms, metrics.p99_ms) == approx((20, 20, 20), abs=0.01)
    assert sum(bar.requests for bar in window.histogram) == 400


def test_waiting_for_a_slot_counts_as_latency():
    # Request n is due at (n + 0.5) / 50 s and answered at 0.01 + (n + 1) / 10 s.
    metrics = only(scenario(taking(0.1), rps=50, concurrency=1)).windows[0].metrics
    assert (metrics.total_requests, metrics.failed_requests, metrics.achieved_rps) == (50, 0, 10)
    assert (metrics.mean_ms, metrics.max_ms) == approx((2_060, 4_020), abs=1)
    assert 2_020 <= metrics.p50_ms <= 2_020 * 1.01


def test_no_more_than_the_concurrency_is_in_flight():
    in_flight = most = 0

    async def call():
        nonlocal in_flight, most
        in_flight += 1
        most = max(most, in_flight)
        await asyncio.sleep(0.2)
        in_flight -= 1

    only(scenario(call, concurrency=7))
    assert most == 7


@pytest.mark.parametrize("rps", [50, 100_000])
def test_a_backlog_that_outlasts_the_drain_fails_and_is_counted(rps):
    result = only(scenario(taking(0.1), rps=rps, concurrency=1, drain=0.95))
    (window,) = result.windows
    assert (window.metrics.total_requests, window.metrics.successful_requests) == (rps, 20)
    assert window.failures == {"not sent: still waiting for its turn at the end": rps - 20}
    assert not result.passed


def test_a_slow_reply_gets_its_whole_time_out_and_no_more():
    assert only(scenario(Target(python=taking(8), timeout=9), rps=5, drain=1)).passed
    result = only(scenario(Target(python=taking(8), timeout=2), rps=5))
    assert result.windows[0].failures == {"no reply within 2 s": 5}
    assert result.duration_ms == approx(2_900, abs=2)


def test_a_reply_after_a_swallowed_time_out_is_a_failure():
    async def call():
        with suppress(asyncio.CancelledError):
            await asyncio.sleep(60)

    assert only(scenario(Target(python=call, timeout=1), rps=3)).windows[0].failures == {"no reply within 1 s": 3}


def test_a_target_that_ignores_cancellation_is_cut_off():
    async def call():
        for _ in range(2):
            with suppress(asyncio.CancelledError):
                await asyncio.sleep(600)
        await asyncio.sleep(600)

    result = only(scenario(Target(python=call, timeout=1), rps=2))
    assert result.windows[0].failures == {"cut off: still in flight at the end": 2}
    assert result.duration_ms < 5_000


def test_a_time_out_drains_and_keeps_what_was_measured():
    async def call():
        await asyncio.sleep(0.5 if now() < 1.9 else 9)

    result = only(scenario(call, rps=10, duration=60, timeout=2.02, drain=1, assertions=()))
    (window,) = result.windows
    assert (result.ending, result.passed, result.error) == ("timed_out", False, "timed out after 2.02 s")
    assert (window.metrics.successful_requests, window.failures) == (19, {"cut off: still in flight at the end": 1})
    assert window.metrics.achieved_rps == approx(10, rel=0.03)
    assert result.duration_ms == approx(3_100, abs=100)
    assert (window.passed, window.cut_short, result.recovery) == (False, True, None)


@pytest.mark.parametrize("error", [ValueError("no"), SystemExit(3), asyncio.CancelledError(), TimeoutError()])
def test_whatever_a_target_raises_is_one_failure(error):
    async def call():
        raise error

    ((reason, count),) = only(scenario(call, rps=4)).windows[0].failures.items()
    assert (reason.partition(":")[0], count) == (type(error).__name__, 4)


def test_reasons_are_bounded_in_number():
    async def call():
        sys.exit(f"at {now()}")

    failures = only(scenario(call)).windows[0].failures
    assert (len(failures), failures["other"]) == (21, 80)


def test_a_window_with_no_requests_fails_whatever_its_assertions():
    run = simulate(scenario(taking(0), rps=0.1, assertions=("failed_requests == 0",)))
    assert run.scenarios[0].error == "the load window had no requests"
    assert run.scenarios[0].windows[0].metrics.error_rate is None
    assert [(signal.metric, signal.actual) for signal in run.envelope.signals] == [("total_requests", 0)]


def test_a_long_window_has_a_bounded_curve():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(windows, "MAX_CURVE_POINTS", 10)
        curve = only(scenario(taking(0), rps=1, duration=95)).windows[0].curve
    assert [(point.end_s, point.requests) for point in curve[-2:]] == [(90, 10), (95, 5)]


def chaos(target, **settings):
    return scenario(
        target, **{"kind": "chaos", "duration": 2, "recovery": 4, "fault": FaultSpec(probability=0)} | settings
    )


def test_each_fault_is_recorded_and_none_falls_in_the_recovery_window():
    reached = []

    async def call():
        reached.append(now())

    result = only(chaos(call, fault=FaultSpec(probability=0.5, latency_ms=300, seed=3)))
    (steady, recovery), counts = result.windows, result.fault_counts
    assert steady.failures == {"injected abort": counts["abort"], "injected drop": counts["drop"]}
    assert len(reached) == 600 - counts["abort"]
    assert len(result.first_faults) == sum(counts.values()) == sum(point.faults for point in steady.curve)
    assert 80 < len(result.first_faults) < 120
    assert sum(bar.requests for bar in steady.histogram if bar.up_to_ms >= 300) == counts["latency"]
    delayed = [fault.due_s + 0.3 for fault in result.first_faults if fault.kind == "latency"]
    assert all(min(abs(at - one) for at in reached) < 1e-4 for one in delayed)
    assert (recovery.failures, result.time_to_recover_s, result.passed) == ({}, 0, True)
    assert recovery.metrics.max_ms < 1


def test_the_faults_do_not_depend_on_the_targets_speed():
    fault = FaultSpec(probability=0.3, seed=1)
    quick, slow = (only(chaos(taking(delay), fault=fault, concurrency=20)) for delay in (0, 0.2))
    assert quick.first_faults == slow.first_faults != ()
    assert quick.fault_counts == slow.fault_counts


@pytest.mark.parametrize(
    ("down", "assertions", "recovered_s"),
    [
        ((0, 3.5), ("error_rate < 0.5",), 2),
        ((0, 3.2), ("error_rate < 0.5",), 1),
        ((4.2, 4.4), None, 3),  # a relapse
        ((0, 3.5), ("p99_ms < 50",), 2),  # failing fast is not recovering
        ((0, 99), None, None),
    ],
)
def test_time_to_recover_runs_to_the_second_from_which_all_is_well(down, assertions, recovered_s):
    async def call():
        assert not down[0] < now() < down[1]

    assert only(chaos(call, recovery_assertions=assertions)).time_to_recover_s == recovered_s


@pytest.mark.parametrize(
    ("steady", "recovery", "failed"),
    [
        ("success_rate < 0.8", "time_to_recover_s <= 1", []),
        ("success_rate > 0.8", "error_rate == 0", ["steady"]),
        ("success_rate < 0.8", "total_requests > 400", ["recovery"]),
    ],
)
def test_both_windows_must_pass(steady, recovery, failed):
    fault = FaultSpec(probability=0.5, kinds=("abort",))
    run = simulate(chaos(taking(0), fault=fault, steady_assertions=(steady,), recovery_assertions=(recovery,)))
    assert [signal.window for signal in run.envelope.signals] == failed
    assert run.passed == (not failed)


@pytest.mark.parametrize(
    ("timeout", "windows", "recovery"),
    [
        (1.05, [(False, True), (False, True)], "not_measured"),
        (3.05, [(True, False), (False, True)], "not_measured"),
        (9, [(True, False), (True, False)], "recovered"),
    ],
)
def test_a_chaos_scenario_that_timed_out_is_not_said_to_have_failed_to_recover(timeout, windows, recovery):
    settings = {"kind": "chaos", "duration": 2, "recovery": 2, "fault": FaultSpec(probability=0.5, kinds=("abort",))}
    run = simulate(
        scenario(taking(0), rps=10, timeout=timeout, recovery_assertions=("time_to_recover_s < 1",), **settings)
    )
    (result,) = run.scenarios
    assert ([(window.passed, window.cut_short) for window in result.windows], result.recovery) == (windows, recovery)
    assert run.envelope.signals == () and result.error in (None, f"timed out after {timeout} s")
