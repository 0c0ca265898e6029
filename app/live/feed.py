"""A paper run's ticks. Each is stored, with the feed's checkpoint, in the run's plan before the engine sees it."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import AsyncExitStack, aclosing, suppress

from msgspec.structs import replace

from backtape.adapters.bus.layout import abandon
from backtape.adapters.exchanges.client import open_exchange
from backtape.adapters.logs import get_logger
from backtape.adapters.processes import now_ms
from backtape.engine.market.segment import Segment
from backtape.events.codec import encode_ticks
from backtape.events.control import Owner, SegmentRef
from backtape.events.errors import BusError, InputError
from backtape.events.ticks import Tick
from backtape.events.times import to_iso
from backtape.live.assembler import Assembler
from backtape.live.sources import ExchangeSource, FeedSource
from backtape.live.warmup import opening, warmup_warnings
from backtape.service.runner.halt import Halt
from backtape.service.session import Session
from backtape.service.store.registry import read_state, update_as_owner
from backtape.service.store.segments import load_segments, store_segments
from backtape.service.store.stored_run import StoredRun, store_plan

_BEAT_S = 0.1
_OUTAGE_PAUSE_S = 1.0
Fed = tuple[SegmentRef, Segment]


async def await_first_tick(session: Session, run: StoredRun, owner: Owner, halt: Halt) -> None:
    """A log begins with the time of its first bar, so this comes before it. Returns early on a halt or a stop."""
    feed, run_id = _Feed(session, run, owner), run.state.run_id
    if feed.assembler.traded_from is not None:
        return
    await update_as_owner(session.bus, run_id, owner, status="running")
    async with aclosing(load_segments(session.bus, run.plan.segments)) as stored:
        history = [tick async for _, segment in stored for tick in segment.ticks]
    if feed.live.start_at is None:
        feed.assembler.warmup_lacking = run.config.market.warmup - len(history)
    async with aclosing(feed.polls()) as polls:
        async for has_answered in polls:
            if has_answered and feed.assembler.ready:
                await feed.begin([*history, *feed.assembler.history])
                return
            if halt.reason or await _is_stopped(session, run_id):
                return
    raise InputError("The date range is empty: the source has no bar to trade by market.end. Start a run with another.")


async def _is_stopped(session: Session, run_id: str) -> bool:
    with suppress(BusError, TimeoutError):
        async with asyncio.timeout(_OUTAGE_PAUSE_S):
            return (await read_state(session.bus, run_id)).stop_requested
    return False


async def live_segments(session: Session, run: StoredRun, owner: Owner) -> AsyncGenerator[Fed | None, None]:
    """What follows the plan's segments. At each None, which comes several times a second, commit what was played."""
    feed = _Feed(session, run, owner)
    yield None
    async with aclosing(feed.polls()) as polls:
        async for has_answered in polls:
            if has_answered and feed.has_news:
                for fed in await feed.save():
                    yield fed
            yield None


class _Feed:
    def __init__(self, session: Session, run: StoredRun, owner: Owner) -> None:
        assert run.plan.live is not None
        self._bus = session.bus
        self._run_id = run.state.run_id
        self._owner = owner
        self._plan = run.plan
        self.live = run.plan.live
        self.assembler = Assembler(self.live, run.config.market)

    @property
    def has_news(self) -> bool:
        assembler, saved = self.assembler, self.live.checkpoint
        return bool(assembler.ready) or assembler.is_over or assembler.troubles.first_cases != saved.troubles

    async def polls(self) -> AsyncGenerator[bool, None]:
        """Yields True when a poll has ended, and False while one goes on. Ends with the run's last bar."""
        spec = self.live.spec
        async with AsyncExitStack() as resources:
            source: FeedSource | ExchangeSource
            if spec.exchange is None:
                source = FeedSource(self._bus, self.live, self.assembler)
            else:
                exchange = await resources.enter_async_context(open_exchange(spec.exchange, spec.url, True))
                source = ExchangeSource(exchange, self.live, self.assembler)
            while not self.assembler.is_over:
                polling = asyncio.create_task(self._poll(source))
                try:
                    while not (await asyncio.wait([polling], timeout=_BEAT_S))[0]:
                        yield False
                    polling.result()
                finally:
                    await abandon([polling])
                yield True

    async def _poll(self, source: FeedSource | ExchangeSource) -> None:
        """A backtest gives up on a bus that stays away. Nobody is watching a paper run, so it waits."""
        while True:
            try:
                await source.poll()
                if self.has_news:
                    await self._bus.control.get(self._run_id)  # it is about to be written to
                return
            except BusError as error:
                get_logger().warning("bus_unavailable", error=str(error))
                await asyncio.sleep(_OUTAGE_PAUSE_S)

    async def begin(self, history: Sequence[Tick]) -> None:
        first, market = self.assembler.ready[0], self._plan.config.market
        warnings = [*self.live.warnings, *warmup_warnings(history, first, market, self.assembler.times)]
        replayer = opening(history, first, market, self.assembler.times)
        if self.live.start_at and self.assembler.times.next_close(self.live.start_at) <= replayer.start_at:
            warnings.append(f"The bars begin at {to_iso(replayer.start_at)}, later than the run's start.")
        self.live = replace(self.live, warnings=tuple(warnings))
        config = replace(self._plan.config, market=replace(market, start_at=replayer.start_at))
        self._plan = replace(self._plan, config=config)
        async with self._bus.content.pinned():
            opened = await store_segments(self._bus, replayer)
            rest = await self._store(self._take_ticks()[1:])
            await self._replan([*opened, *(ref for ref, _ in rest)])

    async def save(self) -> list[Fed]:
        """The plan's earlier segments must all be in the log by now."""
        async with self._bus.content.pinned():
            fed = await self._store(self._take_ticks())
            await self._replan([ref for ref, _ in fed])
        return fed

    def _take_ticks(self) -> list[Tick]:
        ticks, self.assembler.ready = self.assembler.ready, []
        if ticks and self.assembler.times.next_close(ticks[0].at) + self.assembler.grace_ms < now_ms():
            self.assembler.troubles.note("stale", f"the tick at {to_iso(ticks[0].at)}", once=True)
        return ticks

    async def _store(self, ticks: Sequence[Tick]) -> list[Fed]:
        """One tick to a segment, so that the log does not depend on which bars came together."""
        async with self._bus.content.upload("ticks") as upload:
            segments = [Segment([tick]) for tick in ticks]
            return [(segment.ref(await upload.add(encode_ticks(segment.ticks))), segment) for segment in segments]

    async def _replan(self, segments: Sequence[SegmentRef]) -> None:
        self.live = replace(self.live, checkpoint=self.assembler.checkpoint())
        warnings = (*self.live.warnings, *self.assembler.warnings())
        self._plan = replace(self._plan, segments=tuple(segments), live=self.live, warnings=warnings)
        await update_as_owner(self._bus, self._run_id, self._owner, plan=await store_plan(self._bus, self._plan))
