"""Which times of a run are decisions."""

from bisect import bisect_left
from collections.abc import Sequence
from contextlib import aclosing

from backtape.adapters.bus import Bus
from backtape.engine.context import Context
from backtape.engine.core import Engine, configs_of
from backtape.engine.journal import Journal
from backtape.engine.recorded_agent import RecordedAgent
from backtape.events.base import Event
from backtape.events.calls import Call
from backtape.events.errors import InputError
from backtape.events.run import Decision, DecisionFailed
from backtape.events.times import to_iso
from backtape.service.store.segments import load_segments
from backtape.service.store.stored_run import StoredRun


async def check_times(bus: Bus, run: StoredRun, times: Sequence[int]) -> None:
    """A silent hold is a decision too, but leaves no event, so only a replay finds it."""
    whole = [event for event in run.events if event.at <= run.through_at]
    logged = {event.at for event in whole if isinstance(event, Call | Decision | DecisionFailed)}
    if logged.issuperset(times):
        return
    asked = await _asked_times(bus, run, max(times))
    if missing := sorted(set(times).difference(asked)):
        run_id, at = run.state.run_id, missing[0]
        if not asked:
            raise InputError(f"Run {run_id} has made no decision yet, so there is none to make again.")
        acted = [event.at for event in whole if isinstance(event, Decision) and event.actions]
        nearest, acting = _around(asked, at), _around(acted, at)
        also = f" Nearest with an action: {acting}." if acting and acting != nearest else ""
        raise InputError(
            f"Run {run_id} made no decision at {to_iso(at)}. Nearest: {nearest}.{also} "
            f"`backtape audit {run_id}` lists its decisions."
        )


def _around(times: Sequence[int], at: int) -> str:
    index = bisect_left(times, at)
    return " and ".join(map(to_iso, times[max(index - 1, 0) : index + 1]))


class _Timekeeper(RecordedAgent):
    def __init__(self, log: Sequence[Event]) -> None:
        super().__init__(log)
        self.times: list[int] = []

    def decide(self, ctx: Context) -> None:
        self.times.append(ctx._view.at)
        super().decide(ctx)


async def _asked_times(bus: Bus, run: StoredRun, past: int) -> list[int]:
    """At least up to the first that is later than `past`."""
    if not run.events:
        return []
    agent = _Timekeeper(run.events)
    engine = Engine(run.config, [agent] * len(configs_of(run.config, run.taken_turns)), Journal(), run.taken_turns)
    async with aclosing(load_segments(bus, run.played_segments)) as segments:
        async for ref, segment in segments:
            index, stop = 0, ref.ticks if ref.warmup else segment.index_after(run.through_at)
            while index < stop and not engine.stopped:
                engine.pause = False
                index = await engine.advance(ref, segment, index, run.through_at)
            if agent.times and agent.times[-1] > past:
                break
    return agent.times
