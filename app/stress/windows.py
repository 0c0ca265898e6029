"""Outcomes of requests, gathered by the window and the second in which they were due."""

import math
from bisect import bisect_right
from collections import Counter, defaultdict

from msgspec.structs import replace

from backtape.events.stress import CurvePoint, Metrics, WindowName, WindowResult
from backtape.stress.assertions import RATES, parse_assertion
from backtape.stress.histogram import Histogram
from backtape.stress.schedule import Schedule
from backtape.stress.spec import Scenario

MAX_CURVE_POINTS = 1_800
MAX_REASONS = 20
_NO_FAILURES = "error_rate == 0"
_SOME_REQUESTS = "total_requests > 0"
_GROUPS_PER_STEP = 100


class Tally:
    def __init__(self) -> None:
        self.latencies = Histogram()
        self.failed = 0
        self.faults = 0

    def metrics(self) -> Metrics:
        total, successful = self.latencies.count, self.latencies.count - self.failed
        counts = Metrics(total_requests=total, successful_requests=successful, failed_requests=self.failed)
        if not total:
            return counts
        p50_ms, p95_ms, p99_ms = self.latencies.percentiles_ms(50, 95, 99)
        return replace(
            counts,
            error_rate=self.failed / total,
            success_rate=successful / total,
            mean_ms=round(self.latencies.sum_ms / total, 3),
            p50_ms=round(p50_ms, 3),
            p95_ms=round(p95_ms, 3),
            p99_ms=round(p99_ms, 3),
            max_ms=round(self.latencies.max_ms, 3),
        )


class Window:
    """Cut into steps for its curve. A step shrinks to one point as soon as all its requests have an outcome."""

    def __init__(
        self, name: WindowName, assertions: tuple[str, ...], schedule: Schedule, start_s: float, end_s: float
    ) -> None:
        self.name = name
        self.tally = Tally()
        self.requests = range(schedule.due_before(start_s), schedule.due_before(end_s))
        self._schedule = schedule
        self._assertions = [parse_assertion(text, name) for text in assertions]
        self._hold_start_s, self._end_s = max(start_s, schedule.ramp_s), end_s
        self._sent_in_hold = 0
        self._reasons: Counter[str] = Counter()

        length_s = round(end_s - start_s, 9) or end_s - start_s
        step_s = math.ceil(length_s / MAX_CURVE_POINTS) or 1
        self._edges_s = [start_s + step * step_s for step in range(math.ceil(length_s / step_s))] + [end_s]
        self._first_requests = [schedule.due_before(edge_s) for edge_s in self._edges_s]
        self._open_steps: defaultdict[int, Tally] = defaultdict(Tally)
        self._points: dict[int, CurvePoint] = {}

        # Counts and the achieved rate describe a whole window, so they say nothing of one step's health.
        self._health = [one for one in self._assertions if one.metric in RATES or one.metric.endswith("_ms")]
        if not any(one.metric in RATES for one in self._health):
            self._health.append(parse_assertion(_NO_FAILURES, name))
        self._last_healthy_step = self._last_unhealthy_step = -1

    def note_sent(self, now_s: float) -> None:
        self._sent_in_hold += self._hold_start_s <= now_s < self._end_s

    def record(self, request: int, now_s: float, reason: str | None, faulted: bool = False, count: int = 1) -> None:
        """One outcome, with its latency from when the request was due. No `reason` means success."""
        latency_ms = max(0.0, now_s - self._schedule.due_s(request)) * 1_000
        step = bisect_right(self._first_requests, request) - 1
        for tally in (self.tally, self._open_steps[step]):
            tally.latencies.add(latency_ms, count)
            tally.failed += 0 if reason is None else count
            tally.faults += faulted
        if reason is not None:
            self._reasons[reason if reason in self._reasons or len(self._reasons) < MAX_REASONS else "other"] += count
        if self._open_steps[step].latencies.count == self._first_requests[step + 1] - self._first_requests[step]:
            self._close(step)

    def record_unsent(self, unsent: range, now_s: float, reason: str) -> None:
        """Fails those that are this window's. A huge backlog goes in groups, each timed by its middle request."""
        for first, beyond in zip(self._first_requests, self._first_requests[1:], strict=False):
            first, beyond = max(first, unsent.start), min(beyond, unsent.stop)
            size = max(1, (beyond - first) // _GROUPS_PER_STEP)
            for start in range(first, beyond, size):
                count = min(size, beyond - start)
                self.record(start + count // 2, now_s, reason, count=count)

    def metrics(self, sending_ended_s: float) -> Metrics:
        held_s = min(sending_ended_s, self._end_s) - self._hold_start_s
        return replace(self.tally.metrics(), achieved_rps=round(self._sent_in_hold / held_s, 3) if held_s > 0 else None)

    def result(self, sending_ended_s: float) -> WindowResult:
        for step in list(self._open_steps):
            self._close(step)
        metrics = self.metrics(sending_ended_s)
        finished = metrics.total_requests == len(self.requests)
        if self.name == "recovery" and finished and self._last_healthy_step > self._last_unhealthy_step:
            recovered_s = self._edges_s[self._last_unhealthy_step + 1] - self._edges_s[0]
            metrics = replace(metrics, time_to_recover_s=round(recovered_s, 6))
        assertions = self._assertions if metrics.total_requests else [parse_assertion(_SOME_REQUESTS, self.name)]
        checks = tuple(assertion.check(metrics) for assertion in assertions)
        return WindowResult(
            name=self.name,
            passed=all(check.passed for check in checks),
            metrics=metrics,
            checks=checks,
            failures=dict(self._reasons.most_common()),
            histogram=self.tally.latencies.bars(),
            curve=tuple(self._points[step] for step in sorted(self._points)),
        )

    def _close(self, step: int) -> None:
        tally = self._open_steps.pop(step)
        metrics = tally.metrics()
        if all(assertion.check(metrics).passed for assertion in self._health):
            self._last_healthy_step = max(self._last_healthy_step, step)
        else:
            self._last_unhealthy_step = max(self._last_unhealthy_step, step)
        self._points[step] = CurvePoint(
            start_s=round(self._edges_s[step], 6),
            end_s=round(self._edges_s[step + 1], 6),
            requests=metrics.total_requests,
            failed=tally.failed,
            faults=tally.faults,
            p50_ms=metrics.p50_ms,
            p99_ms=metrics.p99_ms,
        )


def windows_of(scenario: Scenario, schedule: Schedule) -> list[Window]:
    """Where no fault is injected and no assertions are given, no request may fail."""

    def or_no_failures(assertions: tuple[str, ...] | None) -> tuple[str, ...]:
        return (_NO_FAILURES,) if assertions is None else assertions

    if scenario.kind == "load":
        return [Window("load", or_no_failures(scenario.assertions), schedule, 0.0, schedule.end_s)]
    faults_end_s = schedule.steady_end_s
    return [
        Window("steady", scenario.steady_assertions or (), schedule, 0.0, faults_end_s),
        Window("recovery", or_no_failures(scenario.recovery_assertions), schedule, faults_end_s, schedule.end_s),
    ]
