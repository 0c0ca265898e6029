"""A stress run as people and CI jobs read it."""

from collections.abc import Iterable

from msgspec import Struct

from backtape.events.errors import DamageError
from backtape.events.stress import Ending, ScenarioFinished, ScenarioResult, StressSummary, WindowName


class Verdict(Struct, frozen=True, kw_only=True):
    passed: bool
    scenarios: int
    scenarios_passed: int


class Unit(Struct, frozen=True, kw_only=True):
    slug: str
    passed: bool
    duration_ms: int
    error: str | None
    ending: Ending


class Signal(Struct, frozen=True, kw_only=True):
    """One failed assertion."""

    slug: str
    window: WindowName
    assertion: str
    metric: str
    actual: float | None


class Envelope(Struct, frozen=True, kw_only=True):
    verdict: Verdict
    units: tuple[Unit, ...]
    signals: tuple[Signal, ...]


class StressRun(Struct, frozen=True, kw_only=True):
    summary: StressSummary
    scenarios: tuple[ScenarioResult, ...]
    stored: bool = True  # whether the bus holds it

    @property
    def passed(self) -> bool:
        return self.summary.passed

    @property
    def envelope(self) -> Envelope:
        summary = self.summary
        units = (
            Unit(slug=one.id, passed=one.passed, duration_ms=one.duration_ms, error=one.error, ending=one.ending)
            for one in self.scenarios
        )
        signals = (
            Signal(slug=one.id, window=window.name, assertion=check.assertion, metric=check.metric, actual=check.actual)
            for one in self.scenarios
            for window in one.windows
            for check in window.checks
            if not check.passed
        )
        verdict = Verdict(passed=summary.passed, scenarios=summary.scenarios, scenarios_passed=summary.scenarios_passed)
        return Envelope(verdict=verdict, units=tuple(units), signals=tuple(signals))


def project_stress_run(summary: StressSummary, events: Iterable[ScenarioFinished]) -> StressRun:
    # By id, because a write that was repeated after a lost acknowledgement may have landed twice.
    results = {event.result.id: event.result for event in events}
    if len(results) != summary.scenarios:
        raise DamageError(
            f"Stress run {summary.id} had {summary.scenarios} scenarios, and the bus holds {len(results)}. "
            "Run the scenarios again."
        )
    return StressRun(summary=summary, scenarios=tuple(results.values()))
