"""Outside calls: made once, logged, and from then on answered from the log."""

import asyncio
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from itertools import chain, repeat
from typing import Protocol, TypeVar

import msgspec
from msgspec.structs import replace

from backtape.engine.desk import Desk
from backtape.engine.failures import DecisionError
from backtape.engine.journal import Journal
from backtape.engine.model.conversation import Conversation
from backtape.engine.model.json_values import sorted_json
from backtape.engine.model.ports import Outside
from backtape.events.base import Event
from backtape.events.calls import Call, ModelCall, ToolCall
from backtape.events.errors import BacktapeError
from backtape.events.run import Decision, Plotted

CallT = TypeVar("CallT", ModelCall, ToolCall)

LOOP_TURNS = 16  # lets an agent's other tasks queue their next calls, or a failure end its decision
_MAX_PASSED_OVER = 8
_UNORDERED = ("notes", "note_fields", "points")
_ASKED = {ModelCall: ("at", "request"), ToolCall: ("at", "name", "arguments", "outside")}
performing: ContextVar["Recorder | None"] = ContextVar("performing", default=None)


class RunPausedError(BacktapeError):
    """The run cannot go on until someone acts, as when its budget is spent. Resuming it redoes the decision."""


class EndOfLogError(BacktapeError):
    """A replay came to a call that the log does not hold, because the run stopped there."""


class Abandoned(BaseException):
    """Unwinds the agent when the run has to stop. Not an `Exception`, so that its handlers let it pass."""


class OpenCalls(Protocol):
    """The calls of the decision in progress, where they may overlap."""

    async def close(self, has_failed: bool) -> None:
        """Waits for what was paid for, and logs it."""

    def cancel(self) -> None: ...


class Recorder:
    def __init__(self, journal: Journal, desk: Desk, commit: Callable[[], Awaitable[None]] | None) -> None:
        """`commit` makes the journal durable. Without it the run is a replay, and calls nothing."""
        self.journal = journal
        self.rehearsing = False
        self.fatal: BaseException | None = None  # kept here, because an agent could swallow what is raised at it
        self.conversation = Conversation()
        self.outside: Outside | None = None
        self.forks = 0  # those that have taken effect
        self.desk = desk
        self.commit = commit
        self.is_deciding = False
        self.open_calls: OpenCalls | None = None
        self.may_reorder = False  # whether this decision's notes may have come in any order
        self._calls = 0
        self._turn = asyncio.Lock()

    async def attend(self, decision: Awaitable[object]) -> None:
        """Awaits an agent's decision, and then the calls that it left in flight."""
        self.is_deciding, self.may_reorder = True, False
        try:
            try:
                await decision
            except (Exception, SystemExit, Abandoned):
                await self._close(has_failed=True)
                raise
            await self._close(has_failed=False)
        finally:
            if self.open_calls:
                self.open_calls.cancel()
            self.is_deciding, self.open_calls = False, None

    async def _close(self, has_failed: bool) -> None:
        self.is_deciding = False
        if self.open_calls:
            await self.open_calls.close(has_failed)

    def in_recorded_order(self, events: list[Event]) -> list[Event]:
        """A decision's events. Notes and plots that threads raced to write are put in the order that the log has."""
        if not self.may_reorder:
            return events
        pairs = zip(events, chain(self.journal.ahead(), repeat(None)), strict=False)
        return [recorded if recorded and _is_reordered(event, recorded) else event for event, recorded in pairs]

    def abandon(self, error: BaseException) -> Abandoned:
        self.fatal = self.fatal or error
        self.desk.busy = True
        return Abandoned()

    def log(self, call: Call) -> None:
        """Adds a call that has its answer already. Over an existing log it has to match."""
        try:
            self.journal.emit(call)
        except BacktapeError as error:
            raise self.abandon(error) from None
        self._calls += 1
        if isinstance(call, ModelCall):
            self.conversation.follow(call)

    def check_may_call(self) -> None:
        if self.rehearsing:
            raise DecisionError("An agent that is catching up with a fork's history makes no calls.")
        if performing.get() is self:
            raise DecisionError("A recorded function cannot use ctx.model or ctx.record: a replay would skip them.")

    async def call(self, ask: Callable[[], CallT], perform: Callable[[CallT], Awaitable[CallT]]) -> CallT:
        """The record of a call that waits its turn. `ask` gives it unanswered, as it would stand next in the log."""
        self.check_may_call()
        decision, passed_over, calls = self._decision(), 0, self._calls
        while True:
            # One at a time, in the order asked, so that each is durable before the next is paid for.
            async with self._turn:
                for _ in range(LOOP_TURNS):
                    await asyncio.sleep(0)
                self._check_still_in(decision)
                question, recorded = ask(), self.journal.upcoming()
                if recorded is None:
                    return await self._call_anew(question, perform, decision)
                if isinstance(recorded, type(question)):
                    question = replace(recorded, **{name: getattr(question, name) for name in _ASKED[type(question)]})
                # The log's next call may be that of another of the agent's tasks. If none claims it, this diverges.
                passed_over, calls = passed_over + 1 if calls == self._calls else 0, self._calls
                if question == recorded or passed_over > _MAX_PASSED_OVER:
                    self.log(question)
                    return question

    async def _call_anew(
        self, question: CallT, perform: Callable[[CallT], Awaitable[CallT]], decision: tuple[int, int]
    ) -> CallT:
        if self.commit is None:
            raise self.abandon(EndOfLogError())
        token = performing.set(self)
        try:
            answered = await perform(question)
            if is_in_time := self._decision() == decision:
                self.log(answered)
                await self.commit()
        except Exception as error:
            # Were it the agent's to catch, the decision would rest on something that the log does not hold.
            raise self.abandon(error) from None
        finally:
            performing.reset(token)
        if not is_in_time:
            raise too_late()
        return answered

    def _decision(self) -> tuple[int, int]:
        """Changes once the decision is over: with the tick, or with any event that is not a call."""
        return self.desk.view.at, self.journal.seq - self._calls

    def _check_still_in(self, decision: tuple[int, int]) -> None:
        if self.fatal:
            raise Abandoned
        if self._decision() != decision:
            raise too_late()


def too_late() -> DecisionError:
    return DecisionError("A call outlived the decision that made it. Await each call before decide returns.")


def _is_reordered(event: Event, recorded: Event) -> bool:
    def contents(event: Event) -> dict[str, object]:
        fields = msgspec.to_builtins(replace(event, seq=0))
        return {
            name: sorted(map(sorted_json, value)) if name in _UNORDERED else sorted_json(value)
            for name, value in fields.items()
        }

    return isinstance(event, Decision | Plotted) and contents(event) == contents(recorded)
