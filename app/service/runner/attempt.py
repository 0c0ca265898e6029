"""One pass of the engine over a run: through what its log holds already, and then onward."""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass, field

from backtape.engine.core import Engine, Reached
from backtape.engine.features.source import Features
from backtape.engine.journal import Journal
from backtape.engine.market.replayer import Replayer
from backtape.engine.market.segment import Segment
from backtape.engine.recording import Abandoned, RunPausedError
from backtape.engine.rehearsal import supplied
from backtape.events.base import Event
from backtape.events.control import Owner, SegmentRef
from backtape.events.errors import BacktapeError
from backtape.events.run import RunStopping
from backtape.projections.curve import closes_of
from backtape.projections.report import Projector, Report
from backtape.service.runner.agents import cast_for, wrapped
from backtape.service.runner.committer import Committer, Listener, Progress
from backtape.service.runner.failure_limits import AgentFailedError, why_give_up, why_not_complete
from backtape.service.runner.halt import Halt, HaltedError, allow_prodding, prod
from backtape.service.runner.live_source import LiveSource
from backtape.service.runner.pace import Pace, Spend
from backtape.service.runner.profile import Profile, TimedAgent
from backtape.service.runner.timings import OnProfile, TickTimer
from backtape.service.session import Session
from backtape.service.store.registry import update_as_owner
from backtape.service.store.segments import load_segments
from backtape.service.store.stored_run import StoredRun

Segments = AsyncGenerator[tuple[SegmentRef, Segment], None]
_PATIENCE_S = 0.2  # how long a decision may go on once the run has been told to halt


@dataclass
class RunOptions:
    """How a run is driven. None of it changes the log, save where the log ends."""

    halt: Halt = field(default_factory=Halt)
    on_progress: Callable[[int, int], None] | None = None  # ticks done, and in all
    on_status: Callable[[Progress], None] | None = None  # what is durable, with the spend and the time left
    on_events: Listener | None = None  # committed events; the run waits for it
    profile: Profile | None = None
    on_profile: OnProfile | None = None  # needs `profile`
    fast_forward: bool = True
    max_failures_in_a_row: int | None = 10  # unless the run's config has its own
    agent: object | None = None  # in place of the stored code
    agent_error: BaseException | None = None  # is set to what the agent raised, if that ends the run
    replayer: Replayer | None = None  # the source of the plan's segments, while it is still in memory
    # Before a new tick, with all before it durable: given its time, waits, and returns how far the run may go.
    pace: Callable[[int], Awaitable[int]] | None = None
    cache_curve: bool = True
    live: Callable[[], LiveSource] | None = None  # needed wherever the run may be a paper run


class Attempt:
    def __init__(self, session: Session, run: StoredRun, owner: Owner, options: RunOptions) -> None:
        self.stop_requested = run.state.stop_requested
        self._session = session
        self._run = run
        self._owner = owner
        self._options = options
        self._profile = options.profile or Profile()
        self._journal = Journal(run.log.lines)
        self._projector = Projector(run.config, run.plan.benchmark)
        spend, writer = Spend(), session.bus.log.writer(run.state.run_id, run.log)
        spend.add(run.events)
        self._committer = Committer(writer, self._journal, self._on_durable, spend)
        self._pace = Pace()
        self._timer = options.on_profile and TickTimer(self._profile, options.on_profile)
        self._features: list[Features] = []
        self._begun: Progress = {}  # what the state says as the run starts here
        self._engine: Engine | None = None
        self._ticks_total = run.state.ticks_total
        self._paced_until: int | None = None
        self._halting_since: float | None = None
        self._loop = asyncio.get_running_loop()
        self._can_prod = allow_prodding()
        self._task: asyncio.Task[None] | None = None

    @property
    def progress(self) -> Progress:
        return self._committer.progress

    def on_beat(self) -> None:
        """On the pulse's thread: makes the engine come up for air, and cuts short a decision that delays a halt."""
        if (engine := self._engine) is not None:
            engine.pause = True
        if self._options.halt.reason is None or self._task is None or self._task.done():
            return
        self._halting_since = self._halting_since or time.monotonic()
        if time.monotonic() - self._halting_since >= _PATIENCE_S:
            if engine is not None:
                engine.recorder.abandon(HaltedError())
            self._loop.call_soon_threadsafe(self._task.cancel)
            if self._can_prod:
                prod()

    async def play(self) -> bool:
        """Returns whether the run reached its end."""
        async with AsyncExitStack() as resources:
            try:
                engine = self._engine = await self._new_engine(resources)
                await update_as_owner(
                    self._session.bus, self._run.state.run_id, self._owner, status="running", **self._begun
                )
                self._task = asyncio.create_task(self._play_segments(engine))
                await self._task
            except (asyncio.CancelledError, HaltedError, Abandoned):
                # What was not committed may be half a tick. Resuming derives it again.
                await self._committer.drain()
                if self._options.halt.reason is None:
                    raise
                return False
            except RunPausedError:
                await self._commit_call()  # the decision that was refused a call is redone; those before it count
                raise
            except BacktapeError:
                await self._committer.flush()
                raise
            finally:
                self._engine = None
        if is_at_end := self._options.halt.reason is None:
            await self._give_up(engine, why_not_complete(engine))
            engine.complete()
            if self._timer:
                self._timer.finish()
        if self._options.halt.reason == "fenced":
            await self._committer.drain()  # one more commit would only make the new owner start again
        else:
            await self._flush(engine)
        return is_at_end

    def report(self, warnings: Sequence[str]) -> Report:
        with self._profile.timing("projections"):
            return self._projector.report(self._committer.writer.digest.hex(), None, 0, warnings)

    async def _new_engine(self, resources: AsyncExitStack) -> Engine:
        run, options = self._run, self._options
        self._projector.add(run.events)
        agents = await cast_for(self._session, run, run.turns, resources, given=options.agent)
        if options.profile:
            agents = [*wrapped(agents, lambda agent: TimedAgent(agent, self._profile))]
        self._features = [own for agent in agents if isinstance(own := supplied(agent).features, Features)]
        self._begun = {"versions": dict(supplied(agents[-1]).versions), "seconds_left": None}
        self._pace.restart(0)
        return Engine(
            run.config, agents, self._journal, run.turns, self._commit_call, fast_forward=options.fast_forward
        )

    async def _play_segments(self, engine: Engine) -> None:
        async with aclosing(self._segments(engine)) as segments:
            async for ref, segment in segments:
                if not ref.warmup:
                    self._projector.add_closes(closes_of(segment))
                index = 0
                while index < ref.ticks:
                    if not ref.warmup:
                        await self._wait_for_pace(engine, segment.ticks[index].at)
                    if self._options.halt.reason:
                        return
                    index = await self._advance(engine, ref, segment, index)
                    if engine.stopped:
                        return

    async def _advance(self, engine: Engine, ref: SegmentRef, segment: Segment, index: int) -> int:
        if self.stop_requested and self._is_at_frontier(engine.ticks) and not (engine.stopping or engine.turns):
            engine.turns.append(RunStopping(at=engine.at))
        until = self._paced_until
        if self.stop_requested and not engine.stopping:
            # It goes no further than it has to before the stop can be logged.
            known = (self._run.through_at, *(event.at for event in (*self._run.events[-1:], *engine.turns)))
            until = max(segment.ticks[index].at, min(max(known), until or max(known)))
        engine.pause, recorded, failure = False, len(self._run.events), engine.last_failure
        with self._profile.timing("engine"):
            if self._timer and not ref.warmup:
                index = await self._timer.advance(engine, ref, segment, index, until)
            else:
                index = await engine.advance(ref, segment, index, until)
        await self._committer.keep_up(self._reached(engine))
        if self._options.on_progress:
            self._options.on_progress(engine.ticks, max(self._ticks_total, engine.ticks))
        if engine.last_failure is not failure and self._journal.seq > recorded:
            await self._give_up(engine, why_give_up(engine, self._options.max_failures_in_a_row))
        return index

    async def _give_up(self, engine: Engine, why: str | None) -> None:
        if why is not None:
            await self._flush(engine)
            self._options.agent_error = engine.last_failure
            raise AgentFailedError(why) from engine.last_failure

    async def _segments(self, engine: Engine) -> Segments:
        loaded = load_segments(self._session.bus, self._run.segments, replayer=self._options.replayer)
        async with aclosing(loaded) as stored:
            async for pair in stored:
                yield pair
        if self._run.plan.live is not None:
            assert self._options.live is not None
            async with aclosing(self._options.live().live_segments(self._session, self._run, self._owner)) as fed:
                async for arrived in fed:
                    if arrived is not None:
                        for features in self._features:
                            features.history.add(arrived[1])
                        yield arrived
                        continue
                    # The feed is between ticks, and relies on this flush before it replaces the plan's segments.
                    engine.take_turns()
                    if self.stop_requested and self._journal.caught_up and not engine.stopping:
                        engine.turns.append(RunStopping(at=engine.at))
                        engine.take_turns()
                    await self._flush(engine)
                    if engine.stopped:
                        return

    async def _wait_for_pace(self, engine: Engine, next_at: int) -> None:
        if self._options.pace is not None and (self._paced_until is None or next_at > self._paced_until):
            await self._flush(engine)
            # Whoever hears from `pace` that these ticks are done must be able to read them.
            await update_as_owner(self._session.bus, self._run.state.run_id, self._owner, **self.progress)
            self._paced_until = max(await self._options.pace(next_at), next_at)

    def _is_at_frontier(self, ticks: int) -> bool:
        """Whether the engine has caught up with all that earlier attempts logged or reported."""
        return ticks >= max(self._run.state.ticks_done, 1) and self._journal.caught_up

    def _reached(self, engine: Engine, reached: Reached | None = None) -> Progress:
        ticks, decisions, at = reached or (engine.ticks, engine.decisions, engine.at)
        if not self._is_at_frontier(ticks):
            self._pace.restart(ticks)
            return {}
        total = max(self._ticks_total, ticks)
        seconds_left = None if self._run.plan.live else self._pace.seconds_left(ticks, total)
        return {
            "ticks_done": ticks,
            "ticks_total": total,
            "decisions": decisions,
            "through_at": at,
            "seconds_left": seconds_left,
        }

    async def _flush(self, engine: Engine) -> None:
        await self._committer.flush(self._reached(engine))

    async def _commit_call(self) -> None:
        """A run of slow calls commits hardly anything else, so these commits carry its progress."""
        engine = self._engine
        with self._profile.timing("bus"):
            await self._committer.flush(self._reached(engine, engine.before_decision()) if engine else None)

    async def _on_durable(self, events: Sequence[Event]) -> None:
        with self._profile.timing("projections"):
            self._projector.add(events)
        if self._options.on_status:
            self._options.on_status(self.progress)
        if events and self._options.on_events:
            await self._options.on_events(events)
