"""Putting a sweep's runs on the pool and seeing them through. Driving it again does only what is left."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import msgspec

from backtape.adapters.processes import now_ms
from backtape.events.control import LOCAL_USER, SETTLED, RunState, SegmentRef
from backtape.events.errors import ConflictError, InputError, NotFoundError
from backtape.pool.backlog import SWEEP_LABEL
from backtape.pool.wait import Minder, OnProblem, states_until_settled
from backtape.projections.caveats import counted
from backtape.service.lifecycle.consent import Consent
from backtape.service.lifecycle.create import Prepared, store_run, traded_ticks
from backtape.service.runner.halt import Halt
from backtape.service.session import Session
from backtape.service.store.registry import change_state, observed, request_cancel, restarted
from backtape.service.store.segments import store_segments
from backtape.sweeps.cost import confirm_sweep_cost
from backtape.sweeps.grid import describe
from backtape.sweeps.info import SweepReport, report_of, states_by_id
from backtape.sweeps.plan import SweepPlan, replayer_of
from backtape.sweeps.ranking import TICKS_LABEL, Measure, Results, pick
from backtape.sweeps.records import SweepRecord, check_is_same, find_record, list_records, save_record

_WAKE_AFTER_RUNS = 8  # the first workers start up while the rest is queued
_LONGEST_LABEL = 200


@dataclasses.dataclass
class SweepOptions:
    sweep_id: str | None = None  # when absent it follows from the sweep, so the same command continues it
    user: str = LOCAL_USER
    consent: Consent = False
    halt: Halt = dataclasses.field(default_factory=Halt)
    on_notice: OnProblem | None = None
    on_progress: Callable[[int, int], None] | None = None  # runs ended, and in all
    measure: Measure | None = None  # computes the metrics of the user's own
    times: int = 0  # set by `repeat`


@dataclasses.dataclass(frozen=True)
class _Entry:
    run_id: str
    variant: int
    prepared: Prepared


async def drive_sweep(session: Session, plan: SweepPlan, options: SweepOptions) -> SweepReport:
    async with session.bus.content.pinned():
        driver = await _begun_earlier(session, plan, options) or await _new_driver(session, plan, options)
        await driver.begin()
    if plan.windows:
        await driver.see_through(driver.trials)
        async with session.bus.content.pinned():
            await driver.queue(await driver.choose_tests())
    await driver.see_through([*driver.trials, *driver.tests])
    return await driver.conclude()


async def _new_driver(session: Session, plan: SweepPlan, options: SweepOptions) -> "_Driver":
    segments: dict[int, tuple[SegmentRef, ...]] = {}
    for prepared in plan.all_prepared():
        if id(prepared.market) not in segments:
            segments[id(prepared.market)] = await store_segments(session.bus, replayer_of(prepared))
    return _Driver(session, plan, options, segments, await states_by_id(session))


async def _begun_earlier(session: Session, plan: SweepPlan, options: SweepOptions) -> "_Driver | None":
    """A sweep that an earlier release left half done, or that is named, goes on in its own format."""
    for record in await list_records(session.bus):
        is_alike = (record.user, record.points) == (options.user, plan.grid.points)
        if record.format == plan.format or not is_alike or options.sweep_id not in (None, record.id):
            continue
        own = [state for state in (await states_by_id(session)).values() if state.labels.get(SWEEP_LABEL) == record.id]
        if options.sweep_id or sum(state.status == "complete" for state in own) < record.runs_total:
            with suppress(InputError):  # the spec has a key that came later, so it is another sweep
                driver = await _new_driver(session, plan.in_format(record.format), options)
                if (driver.record.id, driver.record.fingerprint) == (record.id, record.fingerprint):
                    return driver
    return None


class _Driver:
    def __init__(
        self,
        session: Session,
        plan: SweepPlan,
        options: SweepOptions,
        segments: dict[int, tuple[SegmentRef, ...]],
        states: dict[str, RunState],
    ) -> None:
        self._session = session
        self._plan = plan
        self._options = options
        self._segments = segments
        self._states = states
        self.record = record = self._new_record()
        self._results = Results(session, record, states, options.measure)
        self._minder = Minder(session, options.on_notice and (lambda problem: self._say(f"warning: {problem}")))
        self.tests: list[_Entry] = []
        self.trials = [
            _Entry(record.run_id(number, each.window), number, prepared)
            for each in plan.rounds
            for number, prepared in enumerate(each.trials, 1)
        ]

    async def begin(self) -> None:
        bus, record = self._session.bus, self.record
        stored = await find_record(bus, record.id)
        check_is_same(stored, record)
        self._check_ids_are_ours(is_new=stored is None)
        left = [entry.prepared for entry in self.trials if not self._is_complete(entry.run_id)]
        untested = [
            each.tests
            for each in self._plan.rounds
            if each.tests and not any(self._is_complete(record.run_id(n, each.window, True)) for n in record.variants)
        ]
        done = record.runs_total - len(left) - len(untested)
        already = f", of which {done:,} {'is' if done == 1 else 'are'} done" if done else ""
        self._say(f"{'Repeat' if record.times else 'Sweep'} {record.id}: {counted(record.runs_total, 'run')}{already}.")
        if estimate := await confirm_sweep_cost(bus, left, untested, self._options.consent):
            self._say(estimate)
        # Named by the record, so that the ticks of a test window are kept until its run is made.
        names = sorted({ref.name for refs in self._segments.values() for ref in refs})
        ticks = await bus.content.put("blob", msgspec.json.encode(names))
        await save_record(bus, msgspec.structs.replace(record, ticks=ticks))
        await self.queue(self.trials)

    async def queue(self, entries: Sequence[_Entry]) -> None:
        for count, entry in enumerate(entries, 1):
            if self._options.halt.reason:
                return
            if not self._is_complete(entry.run_id):
                self._states[entry.run_id] = await self._queued(entry)
            if count >= _WAKE_AFTER_RUNS:
                await self._minder.tend()

    async def see_through(self, entries: Sequence[_Entry]) -> None:
        run_ids = [entry.run_id for entry in entries if entry.run_id in self._states]
        async for states in states_until_settled(self._session, run_ids, self._minder):
            for state in states:
                if state.type == "removed":
                    self._states.pop(state.run_id, None)
                    continue
                self._states[state.run_id] = state
                if state.status == "complete":
                    await self._results.summary(state)  # now, since a remote worker's run has to be projected here
            if self._options.on_progress:
                self._options.on_progress(sum(state.status in SETTLED for state in states), self.record.runs_total)
            if self._options.halt.reason:
                await cancel_runs(self._session, states)
                return

    async def choose_tests(self) -> list[_Entry]:
        for each in self._plan.rounds:
            if picked := pick(await self._results.ranking(each.window)):
                run_id = self.record.run_id(picked.number, each.window, is_test=True)
                self.tests.append(_Entry(run_id, picked.number, each.tests[picked.number - 1]))
        return self.tests

    async def conclude(self) -> SweepReport:
        self._results.states = await states_by_id(self._session)
        report, bus = await report_of(self._results), self._session.bus
        if measured := self._results.measured:  # kept, so that the sweep can be shown again without the user's code
            async with bus.content.pinned():
                figures = await bus.content.put("blob", msgspec.json.encode(measured))
                await save_record(bus, msgspec.structs.replace(self.record, own_figures=figures))
        return report

    async def _queued(self, entry: _Entry) -> RunState:
        bus, prepared, record = self._session.bus, entry.prepared, self.record
        if entry.run_id not in self._states:
            segments = self._segments[id(prepared.market)]
            labels = {
                SWEEP_LABEL: record.id,
                "variant": describe(record.settings(entry.variant))[:_LONGEST_LABEL],
                TICKS_LABEL: str(traded_ticks(segments)),
            } | ({"repeat": record.id} if record.times else {})
            with suppress(ConflictError):  # the same sweep is being driven elsewhere too
                return await store_run(bus, prepared, entry.run_id, None, record.user, labels, segments)

        def again(state: RunState) -> RunState | None:
            has_halted = observed(state).status in ("error", "cancelled", "cancel_requested", "paused")
            return restarted(state, None, deaths=0, model=prepared.spec.model) if has_halted else None

        return await change_state(bus, entry.run_id, again)

    def _new_record(self) -> SweepRecord:
        plan, options = self._plan, self._options
        rank_by = (
            plan.ranking.by + " (lowest)" * plan.ranking.lowest_first if plan.windows else None
        )  # only where it decides what is run
        asked = (options.user, plan.grid.labels, plan.grid.points, plan.windows, rank_by, [*self._segments.values()])
        digest = hashlib.sha256(msgspec.json.encode(asked))
        for prepared in plan.all_prepared():
            digest.update(msgspec.json.encode(prepared.config))
        for market in {id(prepared.market): prepared.market for prepared in plan.all_prepared()}.values():
            digest.update(msgspec.json.encode(market.benchmark) if market.benchmark else b"")
        if options.times:
            digest.update(b"repeat")
        return SweepRecord(
            id=options.sweep_id or f"{'repeat' if options.times else 'sweep'}-{digest.hexdigest()[:10]}",
            user=options.user,
            created_at=now_ms(),
            fingerprint=digest.hexdigest(),
            agent=plan.rounds[0].trials[0].agent.config.name,
            grid=plan.grid.labels,
            points=plan.grid.points,
            rank_by=plan.ranking.by,
            lowest_first=plan.ranking.lowest_first,
            times=options.times,
            windows=plan.windows,
            format=plan.format,
        )

    def _check_ids_are_ours(self, is_new: bool) -> None:
        record = self.record
        tests = (
            record.run_id(n, each.window, True) for each in self._plan.rounds if each.tests for n in record.variants
        )
        for run_id in (*(entry.run_id for entry in self.trials), *tests):
            if (state := self._states.get(run_id)) and (is_new or state.labels.get(SWEEP_LABEL) != record.id):
                raise ConflictError(f"This sweep needs the id {run_id}, which a run has. Give the sweep another id.")

    def _is_complete(self, run_id: str) -> bool:
        return run_id in self._states and self._states[run_id].status == "complete"

    def _say(self, text: str) -> None:
        if self._options.on_notice:
            self._options.on_notice(text)


async def cancel_runs(session: Session, states: Iterable[RunState]) -> None:
    """The queued go first, or each worker that is freed would take up the next."""
    for state in sorted(states, key=lambda state: state.status != "queued"):
        if state.status not in SETTLED:
            with suppress(ConflictError, NotFoundError):  # it has just ended, or been removed
                await request_cancel(session.bus, state.run_id)
