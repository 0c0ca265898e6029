"""What a run has spent, and how long it has left."""

import time
from collections.abc import Iterable
from decimal import Decimal

from backtape.events.base import Event
from backtape.events.calls import ModelCall

_LEAST_SAMPLE_S = 0.1


class Spend:
    def __init__(self) -> None:
        self._sum: Decimal | None = Decimal(0)

    @property
    def usd(self) -> float | None:
        """A reused answer was paid for by another run. None once the price of a call is unknown."""
        return None if self._sum is None else float(self._sum)

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, ModelCall) and not event.reused and self._sum is not None:
                self._sum = None if event.cost_usd is None else self._sum + Decimal(str(event.cost_usd))


class Pace:
    """Of the new ticks only: those that a resumed run replays cost no call, and would promise too much."""

    def __init__(self) -> None:
        self._since, self._ticks = time.monotonic(), 0

    def restart(self, ticks_done: int) -> None:
        self._since, self._ticks = time.monotonic(), ticks_done

    def seconds_left(self, ticks_done: int, ticks_total: int) -> float | None:
        elapsed_s, played = time.monotonic() - self._since, ticks_done - self._ticks
        if played <= 0 or elapsed_s < _LEAST_SAMPLE_S:
            return None
        return round(elapsed_s / played * (ticks_total - ticks_done), 1)
