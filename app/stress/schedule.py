"""When each request is due. Worked out from its number, so a backlog takes no memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from backtape.adapters.faults import draw_fault
from backtape.events.faults import FaultSpec
from backtape.events.stress import InjectedFault
from backtape.stress.spec import Scenario


@dataclass(frozen=True)
class Schedule:
    """Request n is due when the area under the rate reaches n + 1/2, which keeps it off a window's edges."""

    rps: float
    ramp_s: float
    steady_end_s: float
    end_s: float

    @classmethod
    def of(cls, scenario: Scenario) -> "Schedule":
        steady_end_s = scenario.workload.ramp_up + scenario.duration
        end_s = steady_end_s + (scenario.recovery or 0)
        return cls(scenario.workload.rps, scenario.workload.ramp_up, steady_end_s, end_s)

    @property
    def requests(self) -> int:
        return self.due_before(self.end_s)

    def due_s(self, request: int) -> float:
        at_full_rate_s = (request + 0.5) / self.rps
        if at_full_rate_s < self.ramp_s / 2:
            return math.sqrt(2 * self.ramp_s * at_full_rate_s)
        return at_full_rate_s + self.ramp_s / 2

    def due_before(self, time_s: float) -> int:
        at_full_rate_s = time_s**2 / (2 * self.ramp_s) if time_s < self.ramp_s else time_s - self.ramp_s / 2
        return math.ceil(at_full_rate_s * self.rps - 0.5)

    def faults(self, spec: FaultSpec) -> Iterator[InjectedFault]:
        """Those of the steady window, in order. Requests are sent in order, so a run meets the first so many."""
        for request in range(self.due_before(self.steady_end_s)):
            if kind := draw_fault(spec, request):
                yield InjectedFault(request, round(self.due_s(request), 6), kind)
