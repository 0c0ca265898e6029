"""What a stress run measured. Times ending in `_s` count from the scenario's start; `at` is UTC epoch milliseconds."""

from typing import Literal

from msgspec import Struct

from backtape.events.faults import FaultKind, FaultSpec

ScenarioKind = Literal["load", "chaos"]
WindowName = Literal["load", "steady", "recovery"]
Ending = Literal["complete", "timed_out", "interrupted", "not_started", "skipped"]


class Metrics(Struct, frozen=True, kw_only=True):
    """The names that assertions use. A figure that is undefined is None."""

    total_requests: int
    successful_requests: int
    failed_requests: int
    error_rate: float | None = None
    success_rate: float | None = None
    achieved_rps: float | None = None
    mean_ms: float | None = None
    p50_ms: float | None = None
    p95_ms: float | None = None
    p99_ms: float | None = None
    max_ms: float | None = None
    time_to_recover_s: float | None = None  # of a recovery window, from its start


class Check(Struct, frozen=True, kw_only=True):
    assertion: str
    metric: str
    actual: float | None
    passed: bool


class LatencyBar(Struct, frozen=True):
    above_ms: float
    up_to_ms: float
    requests: int


class CurvePoint(Struct, frozen=True, kw_only=True):
    """The requests that were due in one stretch of a window: a second, or more in a long window."""

    start_s: float
    end_s: float
    requests: int
    failed: int
    faults: int
    p50_ms: float | None
    p99_ms: float | None


class InjectedFault(Struct, frozen=True):
    request: int  # counts from 0
    due_s: float
    kind: FaultKind


class WindowResult(Struct, frozen=True, kw_only=True):
    name: WindowName
    passed: bool
    metrics: Metrics
    checks: tuple[Check, ...]
    failures: dict[str, int]  # by reason, commonest first
    histogram: tuple[LatencyBar, ...]  # adjoining bars, for a logarithmic axis
    curve: tuple[CurvePoint, ...]
    cut_short: bool = False  # the scenario ended before the window did, so it has not passed, whatever its checks say


class ScenarioResult(Struct, frozen=True, kw_only=True):
    id: str
    kind: ScenarioKind
    target: str  # a description without headers, query or credentials
    rps: float
    concurrency: int
    ending: Ending
    passed: bool
    error: str | None  # why it did not pass
    duration_ms: int = 0
    windows: tuple[WindowResult, ...] = ()
    time_to_recover_s: float | None = None
    recovery: Literal["recovered", "not_recovered", "not_measured"] | None = None  # None for a load scenario
    fault: FaultSpec | None = None
    fault_counts: dict[FaultKind, int] = {}
    first_faults: tuple[InjectedFault, ...] = ()  # `faults_injected` events hold them all


class StressSummary(Struct, frozen=True, kw_only=True):
    id: str
    at: int  # when it started
    duration_ms: int
    source: str | None  # the file's name, without its folder
    recipe: str | None
    passed: bool
    scenarios: int
    scenarios_passed: int


class StressEvent(Struct, frozen=True, kw_only=True, tag_field="type"):
    @property
    def type(self) -> str:
        return str(self.__struct_config__.tag)


class ScenarioFinished(StressEvent, frozen=True, kw_only=True, tag="scenario_finished"):
    result: ScenarioResult


class FaultsInjected(StressEvent, frozen=True, kw_only=True, tag="faults_injected"):
    scenario: str
    faults: tuple[InjectedFault, ...]


class StressFinished(StressEvent, frozen=True, kw_only=True, tag="stress_finished"):
    """The last event of a stress run. Readers ignore a run that lacks it."""

    summary: StressSummary
