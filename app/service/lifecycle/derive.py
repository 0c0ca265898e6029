"""A stored run put through the engine again, with each event compared to the log. Nothing is called or written."""

from contextlib import aclosing, suppress
from dataclasses import dataclass, field

from backtape.engine.core import Engine, configs_of
from backtape.engine.journal import Journal
from backtape.engine.ports import Agent
from backtape.engine.recorded_agent import RecordedAgent
from backtape.engine.recording import EndOfLogError
from backtape.events.digest import Digest
from backtape.events.errors import DamageError
from backtape.events.times import to_iso
from backtape.service.runner.attempt import Segments
from backtape.service.runner.committer import Progress
from backtape.service.store.stored_run import StoredRun


@dataclass
class Derived:
    digest: Digest = field(default_factory=Digest)
    ticks: int = 0
    progress: Progress = field(default_factory=dict)  # as of `whole_through`


async def derive(
    run: StoredRun, segments: Segments, agents: list[Agent] | None = None, whole_through: int = 0
) -> Derived:
    """Plays the recorded decisions, or else `agents`. The log must lack no event up to `whole_through`."""
    derived = Derived()
    if not run.events:
        return derived
    journal = Journal(run.log.lines, on_match=derived.digest.add)
    agents = agents or [RecordedAgent(run.events)] * len(configs_of(run.config, run.taken_turns))
    engine = Engine(run.config, agents, journal, run.taken_turns)
    until = max(run.events[-1].at, whole_through)
    with suppress(EndOfLogError):
        async with aclosing(segments):
            async for ref, segment in segments:
                index = 0
                while index < ref.ticks and (ref.warmup or segment.ticks[index].at <= until) and not engine.stopped:
                    must_be_whole = not ref.warmup and segment.ticks[index].at <= whole_through
                    engine.pause = False
                    index = await engine.advance(ref, segment, index, whole_through if must_be_whole else until)
                    if must_be_whole:
                        derived.progress = _progress(run, engine)
        if not journal.caught_up:
            # Ends a complete run. In any other, it brings out the turns that end the log, or else what is missing.
            engine.complete()
    if not journal.caught_up:
        raise DamageError(f"Run {run.state.run_id}: its log goes on after the run has ended.", seq=journal.seq + 1)
    derived.ticks = engine.ticks
    return derived


def _progress(run: StoredRun, engine: Engine) -> Progress:
    if lacking := engine.journal.pending:
        event = lacking[0].event
        raise DamageError(f"Run {run.state.run_id} lacks its {event.type} at {to_iso(event.at)}.", seq=event.seq)
    return {"ticks_done": engine.ticks, "decisions": engine.decisions, "through_at": engine.at}
