"""The ticks at which a period ends: when an agent with `every` is due, and when a day's interest is."""

from backtape.engine.market.clock import NEVER, Clock
from backtape.engine.market.periods import Period
from backtape.events.ticks import Tick


class Schedule:
    """For the ticks that follow `latest`. It must see each that is at or after `due_at`, or has a `day`."""

    def __init__(self, clock: Clock, period: Period | None, start_at: int, latest: Tick | None = None) -> None:
        self.period = period  # with none, every tick is due
        self.since = max(start_at, latest.reopens_at or latest.at) if latest else start_at
        self.due_at = self.since if period else NEVER
        self._clock = clock

    def is_due(self, tick: Tick) -> bool:
        """The clock must have the tick's day. Periods that ended in a gap in the data are due once, after it."""
        if self.period is None:
            return True
        # In format 1 a session's close stands for the break after it.
        horizon = tick.reopens_at or tick.at
        if (horizon < self.due_at and not tick.day) or horizon <= self.since:
            return False
        has_ended = self._clock.has_ended(self.period, self.since, tick)
        self.since, self.due_at = horizon, self._clock.steady_until(self.period, horizon)
        return has_ended
