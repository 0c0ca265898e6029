"""Outside calls: made once, logged, and from then on answered from the log."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from msgspec.structs import replace

from backtape.engine.desk import Desk
from backtape.engine.failures import DecisionError
from backtape.engine.journal import Journal
from backtape.events.calls import ModelCall, ToolCall
from backtape.events.errors import BacktapeError

CallT = TypeVar("CallT", ModelCall, ToolCall)


class RunPausedError(BacktapeError):
    """The run cannot go on until someone acts, as when its budget is spent. Resuming it redoes the decision."""


class EndOfLogError(BacktapeError):
    """A replay came to a call that the log does not hold, because the run stopped there."""


class Abandoned(BaseException):
    """Unwinds the agent when the run has to stop. Not an `Exception`, so that its handlers let it pass."""


class Recorder:
    def __init__(self, journal: Journal, desk: Desk, commit: Callable[[], Awaitable[None]] | None) -> None:
        """`commit` makes the journal durable. Without it the run is a replay, and calls nothing."""
        self.journal = journal
        self.rehearsing = False
        self.fatal: BaseException | None = None  # kept here, because an agent could swallow what is raised at it
        self._desk = desk
        self._commit = commit

    def abandon(self, error: BaseException) -> Abandoned:
        self.fatal = self.fatal or error
        self._desk.busy = True
        return Abandoned()

    async def call(self, question: CallT, asked: tuple[str, ...], perform: Callable[[], Awaitable[CallT]]) -> CallT:
        """The record of a call. `asked` names the fields of `question` that a recorded call has to share."""
        if self.rehearsing:
            raise DecisionError("An agent that is catching up with a fork's history makes no calls.")
        if self.fatal:
            raise Abandoned
        try:
            if (recorded := self.journal.upcoming()) is not None:
                if isinstance(recorded, type(question)):
                    question = replace(recorded, at=question.at, **{name: getattr(question, name) for name in asked})
                self.journal.emit(question)
                return question
            if self._commit is None:
                raise EndOfLogError
            answered = await perform()
            self.journal.emit(answered)
            await self._commit()
        except BacktapeError as error:
            raise self.abandon(error) from None
        return answered
