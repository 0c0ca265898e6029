"""Runs a plan's scenarios as its recipe says, and judges each."""

import asyncio
import math
import secrets
import threading
import time
from contextlib import AsyncExitStack
from itertools import islice

from msgspec.structs import replace

from backtape.events.errors import BacktapeError
from backtape.events.stress import Ending, ScenarioResult, StressSummary, WindowResult
from backtape.projections.stress import StressRun
from backtape.stress.driver import POLL_S, Call, Driver
from backtape.stress.plan import Plan
from backtape.stress.spec import Scenario
from backtape.stress.targets import ReadyTarget
from backtape.stress.verdicts import judged, judged_windows

FIRST_FAULTS = 1_000


class Trial:
    """One scenario on its way to a result. A live display reads `driver` and `result`."""

    def __init__(self, scenario: Scenario, target: ReadyTarget, timeout_s: float | None, stop: threading.Event) -> None:
        self.scenario = scenario
        self.driver: Driver | None = None
        self.result: ScenarioResult | None = None
        self._target = target
        self._timeout_s = scenario.timeout or timeout_s or math.inf
        self._deadline = math.inf
        self._stop = stop

    def skip(self, why: str) -> None:
        self.result = judged(self._outcome("skipped", f"not run: {why}"))

    async def run(self) -> None:
        began = time.monotonic()
        self._deadline = began + self._timeout_s
        async with AsyncExitStack() as stack:
            try:
                call = await self._open(stack)
            except BacktapeError as error:
                result = self._outcome("not_started", f"could not start: {error}")
            else:
                if call is None:
                    ending = self._stopped() or "interrupted"
                    result = self._outcome(ending, f"{self._ending_words(ending)} before the target was ready")
                else:
                    self.driver = Driver(self.scenario, self._target.timeout_s, self._stopped)
                    await self.driver.run(call)
                    result = self._measured(self.driver)
        self.result = replace(judged(result), duration_ms=round((time.monotonic() - began) * 1_000))

    def _stopped(self) -> Ending | None:
        if self._stop.is_set():
            return "interrupted"
        return "timed_out" if time.monotonic() >= self._deadline else None

    async def _open(self, stack: AsyncExitStack) -> Call | None:
        opening = asyncio.create_task(stack.enter_async_context(self._target.open(self.scenario)))
        try:
            while not opening.done() and not self._stopped():
                await asyncio.wait([opening], timeout=POLL_S)
        finally:
            opening.cancel()
            await asyncio.wait([opening])
        return None if opening.cancelled() else opening.result()

    def _ending_words(self, ending: Ending) -> str:
        return f"timed out after {self._timeout_s:g} s" if ending == "timed_out" else "interrupted"

    def _measured(self, driver: Driver) -> ScenarioResult:
        windows = tuple(window.result(driver.sending_ended_s) for window in driver.windows)
        windows = judged_windows(windows, driver.ending)
        complaints = [] if driver.ending == "complete" else [self._ending_words(driver.ending)]
        complaints += [_complaint(window) for window in windows if not all(check.passed for check in window.checks)]
        fault, injected = self.scenario.fault, driver.fault_counts.total()
        return replace(
            self._outcome(driver.ending, "; ".join(complaints) or None),
            windows=windows,
            time_to_recover_s=windows[-1].metrics.time_to_recover_s,
            fault_counts=dict(sorted(driver.fault_counts.items())),
            first_faults=tuple(islice(driver.schedule.faults(fault), min(injected, FIRST_FAULTS))) if fault else (),
        )

    def _outcome(self, ending: Ending, error: str | None) -> ScenarioResult:
        scenario = self.scenario
        return ScenarioResult(
            id=scenario.id,
            kind=scenario.kind,
            target=self._target.description,
            rps=scenario.workload.rps,
            concurrency=scenario.workload.concurrency,
            fault=scenario.fault,
            ending=ending,
            passed=error is None,
            error=error,
        )


def _complaint(window: WindowResult) -> str:
    if not window.metrics.total_requests:
        return f"the {window.name} window had no requests"
    failed = [
        f"{check.assertion} (was {'undefined' if check.actual is None else format(check.actual, '.7g')})"
        for check in window.checks
        if not check.passed
    ]
    return f"the {window.name} window failed {', '.join(failed)}"


class Runner:
    """Setting `stop`, from any thread or a signal handler, ends the run early with what was measured."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.stop = threading.Event()
        self.trials = [Trial(scenario, target, plan.recipe.timeout, self.stop) for scenario, target in plan.scenarios]

    async def run(self) -> StressRun:
        at, began, recipe = time.time(), time.monotonic(), self.plan.recipe
        waiting = iter(self.trials)

        async def take_turns() -> None:
            for trial in waiting:
                failed = [result.id for result in self._results() if not result.passed and result.ending != "skipped"]
                if self.stop.is_set():
                    trial.skip("interrupted")
                elif failed and recipe.fail_fast:
                    trial.skip(f"{failed[0]} failed")
                else:
                    await trial.run()

        async with asyncio.TaskGroup() as lanes:
            for _ in range(recipe.max_parallel if recipe.mode == "parallel" else 1):
                lanes.create_task(take_turns())
        results = self._results()
        summary = StressSummary(
            id=f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime(at))}-{secrets.token_hex(3)}",
            at=int(at * 1_000),
            duration_ms=round((time.monotonic() - began) * 1_000),
            source=self.plan.source,
            recipe=self.plan.recipe_name,
            passed=all(result.passed for result in results),
            scenarios=len(results),
            scenarios_passed=sum(result.passed for result in results),
        )
        return StressRun(summary=summary, scenarios=results, stored=False)

    def _results(self) -> tuple[ScenarioResult, ...]:
        return tuple(trial.result for trial in self.trials if trial.result)
