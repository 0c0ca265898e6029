"""Where a run's time went. It is measured outside the engine, and is no part of the log."""

from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from inspect import isawaitable
from time import perf_counter
from typing import Any, Literal

from backtape.engine.ports import Agent

Part = Literal["agent", "engine", "bus", "projections"]


class Profile:
    """Each moment is charged to one part: the innermost that is being timed."""

    def __init__(self) -> None:
        self.seconds: dict[Part, float] = {"agent": 0.0, "engine": 0.0, "bus": 0.0, "projections": 0.0}
        self._part: Part | None = None
        self._since = 0.0

    def switch(self, part: Part | None) -> Part | None:
        now, previous = perf_counter(), self._part
        if previous:
            self.seconds[previous] += now - self._since
        self._part, self._since = part, now
        return previous

    def so_far(self) -> dict[Part, float]:
        self.switch(self._part)
        return dict(self.seconds)

    @contextmanager
    def timing(self, part: Part | None) -> Iterator[None]:
        previous = self.switch(part)
        try:
            yield
        finally:
            self.switch(previous)

    def breakdown(self, ticks: int, signals: int) -> dict[str, dict[str, float | None]]:
        parts = [*self.seconds.items(), ("total", sum(self.seconds.values()))]
        return {
            part: {
                "total_s": seconds,
                "per_tick_us": seconds / ticks * 1e6 if ticks else None,
                "per_signal_ms": seconds / signals * 1e3 if signals else None,
            }
            for part, seconds in parts
        }


class TimedAgent:
    def __init__(self, agent: Agent, profile: Profile) -> None:
        self.needs_rehearsal = getattr(agent, "needs_rehearsal", True)
        self._agent = agent
        self._profile = profile

    def decide(self, ctx: Any) -> object:
        previous = self._profile.switch("agent")
        try:
            result = self._agent.decide(ctx)
        finally:
            self._profile.switch(previous)
        return self._finish(result) if result is not None and isawaitable(result) else None

    async def _finish(self, decision: Awaitable[object]) -> None:
        with self._profile.timing("agent"):
            await decision
