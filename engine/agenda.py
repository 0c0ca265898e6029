"""When the agent is asked: by its `every`, and by the `wake` column of its features."""

from backtape.engine.features.wakes import NEVER, Wakes
from backtape.engine.journal import Journal
from backtape.engine.market.periods import every_of
from backtape.engine.market.schedule import Schedule
from backtape.engine.market.view import MarketView
from backtape.engine.rehearsal import Cast
from backtape.events.config import RunConfig


class Agenda:
    def __init__(self, config: RunConfig, view: MarketView, cast: Cast, journal: Journal) -> None:
        self.schedule = Schedule(view.clock, every_of(config.agent), config.market.start_at)
        self.wakes: Wakes | None = None
        self.features_through = -1  # until the agent's first tick
        self._view = view
        self._cast = cast
        self._journal = journal

    def due_at(self) -> int | None:
        """The soonest that the agent can be asked. None if that is at every tick."""
        due_at = self.schedule.due_at if self.schedule.period else None
        return self.wakes.first_from(max(due_at or 0, self._view.tick.at + 1)) if self.wakes else due_at

    def begin_features(self, at: int, is_stopping: bool) -> None:
        """Logs when the agent wakes, since a replay has no agent to ask."""
        features = self._cast.lead.features
        computed = features.begin(at, self.features_through < 0) if features and not is_stopping else None
        self.features_through = computed.through if computed else NEVER
        if computed:
            self._journal.emit(computed)
        unanswered_at = self.wakes.next_at if self.wakes else NEVER
        self.wakes = None if computed is None or computed.wakes is None else Wakes(computed.wakes, unanswered_at)
        self._follow_schedule()

    def reconfigure(self, config: RunConfig, has_new_agent: bool) -> None:
        """Once the cast has handed over."""
        if has_new_agent:
            self.features_through, self.wakes = -1, None
        self.schedule = Schedule(self._view.clock, every_of(config.agent), config.market.start_at, self._view.tick)
        self._follow_schedule()

    def _follow_schedule(self) -> None:
        has_every = self.schedule.period is not None
        if self.wakes:
            self.wakes.wait_for_schedule(has_every, self._view.at)
        # An event for each hold would cost too much only where the agent is asked at every tick.
        self._cast.ctx._jottings.logs_holds = has_every or self.wakes is not None
