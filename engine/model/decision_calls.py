"""One decision's calls, side by side. Each is logged as it ends, and a replay answers them in that order."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, cast
from weakref import ref

from msgspec.structs import replace

from backtape.engine.failures import DecisionError
from backtape.engine.journal import DivergenceError
from backtape.engine.model.recorded_calls import RecordedCall, RecordedCalls, question_text
from backtape.engine.model.sequencer import Sequencer
from backtape.engine.recording import LOOP_TURNS, Abandoned, CallT, EndOfLogError, Recorder, performing, too_late
from backtape.events.calls import Call, ModelCall, Overlap, ToolCall
from backtape.events.codec import encode_event
from backtape.events.digest import content_name
from backtape.events.run import Decision

MAX_IN_FLIGHT = 32
# How long a replay waits, with nothing happening, for a call that the agent should make first.
PATIENCE_S = 1.0
_PARALLEL_PATIENCE_S = 60.0  # before giving up on a resume, where another branch may only be slow
_UNHEARD_S = 600.0  # for an agent to stop waiting, as it did in the recorded run
_THREAD_GAP_S = 0.004  # lets a thread take one reply before another gets the next


@dataclass(eq=False)
class _Flight:
    question: Call
    occurrence: int
    parallel: bool = False
    unheard: bool = False
    during_record: bool = False


def calls_of(recorder: Recorder, is_threaded: bool = False) -> "DecisionCalls":
    recorder.check_may_call()
    if recorder.fatal:
        raise Abandoned
    if not recorder.is_deciding:
        raise too_late()
    if recorder.open_calls is None:
        recorder.open_calls = DecisionCalls(recorder, is_threaded)
    return cast("DecisionCalls", recorder.open_calls)


class DecisionCalls:
    def __init__(self, recorder: Recorder, is_threaded: bool) -> None:
        self._recorder = recorder
        self._is_threaded = is_threaded
        self._recorded = recorded = RecordedCalls(recorder)
        self._is_parallel = recorder.may_reorder = is_threaded or recorded.is_parallel
        self._asked: Counter[str] = Counter()
        self._flights: list[_Flight] = []
        self._tasks: set[asyncio.Task[Any]] = set()
        self._slots, self._turn = asyncio.Semaphore(MAX_IN_FLIGHT), asyncio.Lock()
        self._ended = asyncio.Event()
        self._steps = 0
        self._loop = _running_loop()
        desk = recorder.desk
        actions = recorded.actions(len(desk.actions)) if self._is_parallel else []
        # Held weakly: an agent can reach the desk, and the recorder leads to the future.
        self._sequencer = desk.supervisor = Sequencer(desk, actions, partial(_check_may_act, ref(self)))
        self._logged_actions = sum(len(each.overlap.proposed) for each in recorded.calls)
        desk.busy = True

    async def ask(self, question: ModelCall, send: Callable[[ModelCall], Awaitable[ModelCall]]) -> ModelCall:
        """What has been sent is paid for, so it is logged even if the agent stops waiting."""
        found = await self._look_up(question)
        if not isinstance(found, _Flight):
            return found
        task = asyncio.create_task(self._send(found, partial(send, question)))
        self._tasks.add(task)
        try:
            answered = await asyncio.shield(task)
        except asyncio.CancelledError:
            found.unheard = True
            raise
        self._check_open()
        assert answered is not None
        return answered

    async def run(self, question: ToolCall, perform: Callable[[ToolCall], Awaitable[ToolCall]]) -> ToolCall:
        found = await self._look_up(question)
        if not isinstance(found, _Flight):
            return found
        token = performing.set(self._recorder)
        try:
            answered = await perform(question)
        except asyncio.CancelledError:
            self._write_off(found)
            raise
        finally:
            performing.reset(token)
        if not self._ended.is_set():
            self._log(found, answered)
            await self._commit()
        self._check_open()
        return answered

    async def close(self, has_failed: bool) -> None:
        self._end()
        for flight in list(self._flights):
            flight.unheard = True
            if isinstance(flight.question, ToolCall):
                self._write_off(flight)
        if waiting := [task for task in self._tasks if not task.done()]:
            await asyncio.wait(waiting)
        if not has_failed and (unclaimed := self._sequencer.unclaimed):
            recorder = self._recorder
            decision = Decision(seq=recorder.journal.seq + 1, at=recorder.desk.view.at, actions=tuple(unclaimed))
            recorder.abandon(DivergenceError(encode_event(decision), encode_event(replace(decision, actions=()))))

    def cancel(self) -> None:
        self._end()
        self._flights.clear()
        self._recorder.desk.supervisor = None
        for task in self._tasks:
            task.cancel()

    def check_may_act(self) -> None:
        is_inside = performing.get() is self._recorder
        if not is_inside and not self._is_threaded and self._is_recording():
            is_inside = _running_loop() is not self._loop  # a thread that the function started
        if is_inside:
            raise DecisionError(
                "A recorded function cannot trade or write notes: a replay would skip them. "
                "Act on its result instead, or for a framework whose tools trade, use ctx.gateway."
            )

    async def _look_up(self, question: CallT) -> CallT | _Flight:
        """The recorded answer, or else leave to make the call."""
        recorded, text = self._recorded, question_text(question)
        occurrence = self._asked[request_hash := content_name(text)]
        self._asked[request_hash] += 1
        found = recorded.find(request_hash, occurrence)
        if found is None and recorded.is_whole and self._is_threaded:
            found = recorded.find_reordered(text)
        if found is None:
            # A new call waits for the recorded ones, so that an agent which has changed pays for nothing.
            if not recorded.is_whole and await self._wait(recorded.all_claimed, PATIENCE_S):
                return self._take_off(question, occurrence)
            found = recorded.find_reordered(text) if self._is_threaded else None
        if found is None:
            if recorded.is_whole:
                await self._wait(self._ended, PATIENCE_S)  # the recorded decision may have ended before it came
            elif recorded.is_parallel and await self._wait(recorded.all_claimed, _PARALLEL_PATIENCE_S):
                return self._take_off(question, occurrence)
            raise self._recorder.abandon(self._divergence(question, occurrence))
        await self._deliver(found)
        return cast("CallT", found.call)

    async def _deliver(self, found: RecordedCall) -> None:
        recorded, found.is_claimed = self._recorded, True
        self._steps += 1
        recorded.log_claimed()
        try:
            if found.overlap.unheard:
                await self._wait(self._ended, _UNHEARD_S)
            has_queued = not found.is_next.is_set()
            if not await self._wait(found.is_next, PATIENCE_S):
                recorded.give_up_order()
            async with self._turn:
                await _let_others_run()
                if has_queued and self._is_threaded:
                    await asyncio.sleep(_THREAD_GAP_S)
            self._check_open()
        finally:
            found.is_delivered = True
            self._steps += 1
            recorded.pass_turn()

    def _take_off(self, question: Call, occurrence: int) -> _Flight:
        if self._recorder.commit is None:
            raise self._recorder.abandon(EndOfLogError())
        flight = _Flight(question, occurrence, during_record=self._is_threaded and self._is_recording())
        if self._flights:
            self._is_parallel = self._flights[0].parallel = flight.parallel = True
        self._flights.append(flight)
        return flight

    async def _send(self, flight: _Flight, send: Callable[[], Awaitable[ModelCall]]) -> ModelCall | None:
        try:
            async with self._slots:
                if flight.unheard or self._recorder.fatal:
                    return None
                answered = await send()
            self._log(flight, answered)
        except Exception as error:
            # Were it the agent's to catch, the decision would rest on something that the log does not hold.
            self._recorder.abandon(error)
        except Abandoned:
            pass
        else:
            await self._commit()
            return answered
        finally:
            if flight in self._flights:
                self._flights.remove(flight)
        return None

    def _log(self, flight: _Flight, answered: Call) -> None:
        self._flights.remove(flight)
        proposed = self._sequencer.judged[self._logged_actions :] if self._is_parallel else []
        self._logged_actions += len(proposed)
        overlap = Overlap(
            occurrence=flight.occurrence,
            parallel=flight.parallel,
            proposed=tuple(proposed),
            unheard=flight.unheard and not self._recorder.fatal,  # a run that has to stop will ask again
            during_record=flight.during_record and isinstance(answered, ModelCall),
        )
        self._recorder.log(self._as_logged(answered, overlap))

    def _write_off(self, flight: _Flight) -> None:
        if flight in self._flights and not self._recorder.fatal:
            flight.unheard = True
            self._log(flight, replace(flight.question, error="The agent did not wait for it."))

    async def _commit(self) -> None:
        """One at a time, so that replies reach the agent in the order of the log."""
        assert self._recorder.commit is not None
        try:
            async with self._turn:
                if self._is_parallel and not self._is_threaded:
                    await _let_others_run()
                await self._recorder.commit()
        except Exception as error:
            self._recorder.abandon(error)

    def _as_logged(self, call: Call, overlap: Overlap) -> Call:
        if isinstance(call, ModelCall):
            call = replace(call, request=self._recorder.conversation.shortened(call.request))
        return replace(call, overlap=None if overlap == Overlap() else overlap)

    def _divergence(self, question: Call, occurrence: int) -> DivergenceError:
        journal = self._recorder.journal
        recorded = journal.upcoming()
        assert recorded is not None
        derived = self._as_logged(replace(question, seq=recorded.seq), Overlap(occurrence=occurrence))
        return DivergenceError(encode_event(recorded), encode_event(derived))

    async def _wait(self, signal: asyncio.Event, patience_s: float) -> bool:
        """Whether it came before the agent had done nothing for that long."""
        steps = None
        while not signal.is_set() and steps != self._steps:
            steps = self._steps
            with suppress(TimeoutError):
                async with asyncio.timeout(patience_s):
                    await signal.wait()
        self._check_open()
        return signal.is_set()

    def _is_recording(self) -> bool:
        return any(isinstance(flight.question, ToolCall) for flight in self._flights)

    def _end(self) -> None:
        self._ended.set()
        self._recorded.all_claimed.set()
        self._recorded.give_up_order()

    def _check_open(self) -> None:
        if self._recorder.fatal:
            raise Abandoned
        if self._ended.is_set():
            raise too_late()


def _check_may_act(weak_calls: "ref[DecisionCalls]") -> None:
    if calls := weak_calls():
        calls.check_may_act()


def _running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


async def _let_others_run() -> None:
    for _ in range(LOOP_TURNS):
        await asyncio.sleep(0)
