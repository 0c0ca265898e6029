"""How a decision ends: what it did is logged, or else it is dropped and its failure is logged."""

from msgspec.structs import replace

from backtape.engine.desk import Desk
from backtape.engine.failures import failure_event
from backtape.engine.journal import Journal
from backtape.engine.recording import Recorder
from backtape.engine.rehearsal import Cast
from backtape.engine.venue import Venue
from backtape.events.run import DecisionFailed


class Outcomes:
    def __init__(self, cast: Cast, desk: Desk, recorder: Recorder, venue: Venue, journal: Journal) -> None:
        self.last_failure: BaseException | None = None
        self.last_failure_at = 0
        self.failures_in_a_row = 0
        self.last_failed_decision = -1
        self._cast = cast
        self._desk = desk
        self._recorder = recorder
        self._venue = venue
        self._journal = journal

    def keep(self, at: int) -> None:
        if self._recorder.fatal:
            raise self._recorder.fatal
        jottings = self._cast.ctx._jottings
        if plotted := jottings.plotted(at):
            self._journal.emit(plotted)
        if events := jottings.added_to(self._desk.keep(), at):
            self._venue.emit(self._recorder.in_recorded_order(events))

    def fail(self, at: int, decision: int, error: BaseException) -> None:
        """Raises what is no failure of the agent's, such as Ctrl-C."""
        self._desk.drop()
        if self._recorder.fatal:
            raise self._recorder.fatal from None
        if not isinstance(error, Exception | SystemExit):
            raise error
        self.failures_in_a_row = self.failures_in_a_row + 1 if self.last_failed_decision == decision - 1 else 1
        self.last_failed_decision, self.last_failure, self.last_failure_at = decision, error, at
        failure, frames_of = failure_event(at, error), self._cast.lead.frames_of
        if frames_of and self._desk.view.market.rules.failures_name_their_lines:
            # Frames are taken from the log where it has them: another version of a library may call back differently.
            recorded = self._journal.upcoming()
            failure = replace(
                failure, frames=recorded.frames if isinstance(recorded, DecisionFailed) else frames_of(error)
            )
        self._journal.emit(replace(failure, features=self._cast.ctx._jottings.features(at)))
