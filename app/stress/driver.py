"""The open-loop driver: sends each request when the clock says so, whatever became of the earlier ones."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress

from backtape.adapters.faults import call_with_fault, draw_fault
from backtape.events.faults import FaultKind
from backtape.events.stress import Ending
from backtape.stress.reasons import Reasons
from backtape.stress.schedule import Schedule
from backtape.stress.spec import Scenario
from backtape.stress.windows import Window, windows_of

Call = Callable[[], Awaitable[object]]

POLL_S = 0.05  # how soon an interruption or a time-out is noticed
_CANCEL_GRACE_S = 1.0


class Driver:
    """Runs once. `stopped` is polled, and names the reason to end early if there is one."""

    def __init__(self, scenario: Scenario, request_timeout_s: float, stopped: Callable[[], Ending | None]) -> None:
        self.schedule = Schedule.of(scenario)
        self.windows = windows_of(scenario, self.schedule)
        self.fault_counts: Counter[FaultKind] = Counter()
        self.ending: Ending = "complete"
        self._scenario = scenario
        self._request_timeout_s = request_timeout_s
        self._stopped = stopped
        self._stopped_s: float | None = None
        self._origin: float | None = None
        self._launched = 0
        self._sent = 0
        self._in_flight: dict[int, asyncio.Task[None]] = {}
        self._slot_freed = asyncio.Event()
        self._reasons = Reasons()

    def now_s(self) -> float:
        return 0.0 if self._origin is None else time.perf_counter() - self._origin

    @property
    def sending_ended_s(self) -> float:
        return min(self.schedule.end_s, self.now_s() if self._stopped_s is None else self._stopped_s)

    async def run(self, call: Call) -> None:
        self._origin = time.perf_counter()
        try:
            await self._dispatch(call)
            await asyncio.sleep(0)  # every launched request has now been sent, or has found that it is too late
            unsent = range(self._sent, self.schedule.due_before(self.sending_ended_s))
            for window in self.windows:
                window.record_unsent(unsent, self.now_s(), "not sent: still waiting for its turn at the end")
            await self._drain()
        finally:
            await self._cut_off()

    def _is_stopped(self) -> bool:
        if self._stopped_s is None and (ending := self._stopped()):
            self.ending, self._stopped_s = ending, self.now_s()
        return self._stopped_s is not None

    def _may_send(self) -> bool:
        # With no drain at all, the last requests would fail for being a millisecond late.
        return not self._is_stopped() and self.now_s() < self.schedule.end_s + max(self._scenario.drain, POLL_S)

    async def _dispatch(self, call: Call) -> None:
        requests = self.schedule.requests
        while self._may_send():
            request = self._launched
            wait_s = (self.schedule.due_s(request) if request < requests else self.schedule.end_s) - self.now_s()
            if wait_s > 0:
                await asyncio.sleep(min(wait_s, POLL_S))
            elif request == requests:
                return
            elif len(self._in_flight) >= self._scenario.workload.concurrency:
                await self._wait_for_a_slot()
            else:
                self._in_flight[request] = asyncio.create_task(self._request(request, call))
                self._launched += 1
        # What fell due since the last wake-up was never held up by the target, so it is not counted against it.
        if self._stopped_s is not None and len(self._in_flight) < self._scenario.workload.concurrency:
            next_due_s = self.schedule.due_s(self._sent)
            if self._stopped_s - next_due_s < 2 * POLL_S:
                self._stopped_s = min(self._stopped_s, next_due_s - 1e-9)

    async def _wait_for_a_slot(self) -> None:
        self._slot_freed.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(POLL_S):
                await self._slot_freed.wait()

    async def _request(self, request: int, call: Call) -> None:
        if not self._may_send():  # a target that blocks the loop can hold up a launched request
            del self._in_flight[request]
            return
        sent_s, spec, fault = self.now_s(), self._scenario.fault, self._fault_of(request)
        self._sent += 1
        for window in self.windows:
            window.note_sent(sent_s)
        reason = None
        timeout = asyncio.timeout(self._request_timeout_s)
        try:
            async with timeout:
                if spec and fault:
                    self.fault_counts[fault] += 1
                    await call_with_fault(spec, fault, call)
                else:
                    await call()
        except (KeyboardInterrupt, GeneratorExit):
            raise
        except BaseException as error:  # sys.exit and a stray cancellation in a target are failures like any other
            reason = self._reasons.of(error)
        now_s = self.now_s()
        if timeout.expired() or now_s - sent_s > self._request_timeout_s:
            reason = f"no reply within {self._request_timeout_s:g} s"
        if self._in_flight.pop(request, None):  # else it was cut off, and is already counted
            self._window_of(request).record(request, now_s, reason, fault is not None)
            self._slot_freed.set()

    async def _drain(self) -> None:
        """Requests in flight get their whole time-out, unless the scenario is stopped."""
        limit_s = self.now_s() + self._request_timeout_s + _CANCEL_GRACE_S
        while self._in_flight and self.now_s() < limit_s:
            if self._stopped_s is None:
                self._is_stopped()
            elif self.now_s() >= self._stopped_s + self._scenario.drain:
                return
            await self._wait_for_a_slot()

    async def _cut_off(self) -> None:
        unfinished, self._in_flight = self._in_flight, {}
        for request, task in unfinished.items():
            task.cancel()
            faulted = self._fault_of(request) is not None
            self._window_of(request).record(request, self.now_s(), "cut off: still in flight at the end", faulted)
        if unfinished:
            await asyncio.wait(unfinished.values(), timeout=_CANCEL_GRACE_S)

    def _window_of(self, request: int) -> Window:
        return self.windows[0] if request in self.windows[0].requests else self.windows[-1]

    def _fault_of(self, request: int) -> FaultKind | None:
        spec = self._scenario.fault
        return draw_fault(spec, request) if spec and request in self.windows[0].requests else None
