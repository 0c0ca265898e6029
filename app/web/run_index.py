"""Every run's state and headline figures, in memory, so that a long list is sorted without reading a log."""

import asyncio
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress

import msgspec
from msgspec import Struct

from backtape.adapters.logs import get_logger
from backtape.events.control import SETTLED, RunState
from backtape.events.errors import BacktapeError, DamageError, InputError
from backtape.reporting.period import period_of
from backtape.service.session import Session
from backtape.service.store.origins import is_ask
from backtape.service.store.registry import changed_states, observed
from backtape.service.store.survey import survey_if_due
from backtape.web.helper_processes import Lane

_BATCH = 500
_BATCH_S = 0.3  # a helper hands back what it has after this long
_LIVE_REFRESH_S = 5.0  # how old the figures of a run under way may get


class Figures(Struct, frozen=True, kw_only=True):
    total_return_pct: float | None = None
    max_drawdown_pct: float | None = None
    total_ai_cost_usd: float | None = None
    symbols: tuple[str, ...] = ()
    start: str | None = None
    end: str | None = None


class _Known(Struct, frozen=True):
    state: RunState
    figures: Figures

    def covers(self, state: RunState) -> bool:
        then = self.state
        return then is state or (then.digest, then.plan, then.through_at) == (
            state.digest,
            state.plan,
            state.through_at,
        )


class RunIndex:
    def __init__(self, session: Session, lane: Lane) -> None:
        self._session = session
        self._lane = lane
        self._states: dict[str, RunState] = {}
        self._epoch, self._checkpoint = "", 0
        self._reading = asyncio.Lock()
        self._known: dict[str, _Known] = {}
        self._live_at: dict[str, float] = {}
        self._wanted: dict[str, RunState] = {}
        self._filler: asyncio.Task[None] | None = None
        self._filled = asyncio.Event()

    async def states(self, user: str | None = None) -> list[RunState]:
        """As they are now, in no order."""
        bus = self._session.bus
        async with self._reading:
            if bus.epoch != self._epoch:
                self._epoch, self._checkpoint, self._states = bus.epoch, 0, {}
                await survey_if_due(bus)
            changes, self._checkpoint = await changed_states(bus, self._checkpoint)
            for state in changes:
                self._states[state.run_id] = state
                if state.type == "removed":
                    for table in (self._states, self._known, self._live_at, self._wanted):
                        table.pop(state.run_id, None)
        return [
            observed(state) if state.owner or state.damage else state
            for state in self._states.values()
            if user in (None, state.user) and not is_ask(state)
        ]

    def figures(self, state: RunState) -> Figures | None:
        """None until they are worked out. Those of a run under way may lag it by a few seconds."""
        if state.plan is None:
            return Figures()
        known = self._known.get(state.run_id)
        return known.figures if known and (state.status not in SETTLED or known.covers(state)) else None

    async def fetch_figures(self, states: Sequence[RunState], patience_s: float) -> None:
        """Waits a while for those that are missing, first things first. The work goes on afterwards."""
        wanted = {state.run_id: state for state in states if self._is_due(state)}
        if not wanted:
            return
        self._wanted = wanted | {run_id: state for run_id, state in self._wanted.items() if run_id not in wanted}
        if self._filler is None or self._filler.done():
            self._filler = asyncio.create_task(self._fill())
        awaited = {run_id for run_id, state in wanted.items() if state.status in SETTLED or not state.events}
        with suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                while not awaited.isdisjoint(self._wanted):
                    self._filled.clear()
                    await self._filled.wait()

    async def close(self) -> None:
        if self._filler:
            self._filler.cancel()
            await asyncio.wait([self._filler])

    def _is_due(self, state: RunState) -> bool:
        known = self._known.get(state.run_id)
        if state.plan is None or (known and known.covers(state)):
            return False
        return state.status in SETTLED or time.monotonic() > self._live_at.get(state.run_id, 0) + _LIVE_REFRESH_S

    async def _fill(self) -> None:
        try:
            while self._wanted:
                batch = list(self._wanted.values())[:_BATCH]
                for state, figures in zip(batch, await self._lane(_figures_of, batch), strict=False):
                    self._known[state.run_id] = _Known(state, figures)
                    self._live_at[state.run_id] = time.monotonic()
                    if self._wanted.get(state.run_id) == state:
                        del self._wanted[state.run_id]
                self._filled.set()
        except (BacktapeError, RuntimeError) as error:
            get_logger().warning("figures_unavailable", error=str(error))
        finally:
            self._wanted.clear()
            self._filled.set()


async def _figures_of(session: Session, states: Iterable[RunState]) -> list[Figures]:
    found, deadline = [], time.monotonic() + _BATCH_S
    for state in states:
        try:
            found.append(await _read_figures(session, state))
        except (DamageError, InputError):
            found.append(Figures())  # one bad run must not cost the list; reading that run says what is wrong
        if time.monotonic() > deadline:
            break
    return found


async def _read_figures(session: Session, state: RunState) -> Figures:
    from backtape.service.store.reports import read_summary
    from backtape.service.store.stored_run import read_plan

    plan = await read_plan(session.bus, state)
    market, metrics = plan.config.market, (await read_summary(session, state)).metrics if state.events else {}
    end_at = max(plan.segments[-1].last_at if plan.segments else market.start_at, state.through_at or 0)
    first, last = period_of(market, end_at)
    return msgspec.convert({**metrics, "symbols": market.symbols, "start": first, "end": last}, Figures)
