"""When an agent with a `wake` column may be asked."""

from bisect import bisect_left
from collections.abc import Sequence

NEVER = 2**62


class Wakes:
    """Under `every`, a wake holds until the agent is next asked. Otherwise it is for its tick alone."""

    def __init__(self, times: Sequence[int], unanswered_at: int = NEVER) -> None:
        self._waits = True
        self._times = [*([] if unanswered_at == NEVER else [unanswered_at]), *times, NEVER]
        self.next_at = self._times[0]

    def wait_for_schedule(self, waits: bool, at: int) -> None:
        """For the ticks after `at`."""
        self.first_from(at + 1)
        self._waits = waits

    def first_from(self, at: int) -> int:
        """The soonest time, from `at` on, at which it may be asked."""
        if self.next_at < at and not self._waits:
            self.answer(at - 1)
        return max(self.next_at, at)

    def answer(self, at: int) -> None:
        self.next_at = self._times[bisect_left(self._times, at + 1)]
