"""One model's part in a job: one pass of the engine over its run, held back at the start of each date."""

import re
from bisect import bisect_left
from collections import deque
from collections.abc import Sequence

import structlog
from msgspec.structs import replace

from backtape.adapters.logs import get_logger
from backtape.adapters.model.outages import on_outage
from backtape.adapters.processes import now_ms
from backtape.events.base import Event
from backtape.events.control import Owner, RunState
from backtape.events.errors import BacktapeError, BusError, ConflictError, FencedError
from backtape.events.run import DecisionFailed, RunStopping
from backtape.jobs.days import Day
from backtape.jobs.entrants import failure_of, find_run, plan_of, why_unfit
from backtape.jobs.lockstep import Lockstep
from backtape.jobs.records import DAY_CANCELLED, JOB_LABEL, DayRecord, DayRecords, JobRecord, find_record, write_day
from backtape.jobs.tape import Tape
from backtape.pool.tasks import DRIVEN_BY
from backtape.service.lifecycle.create import traded_ticks
from backtape.service.runner.attempt import RunOptions
from backtape.service.runner.execute import execute
from backtape.service.runner.halt import Halt
from backtape.service.session import Session
from backtape.service.store.registry import change_state, create_state, restarted
from backtape.service.store.skills import SHORT_VERSION
from backtape.service.store.stored_run import read_run, store_plan

_ENDED_EARLY = ("cancel_requested", "cancelled", "paused", "error")
_ADVICE_TO_RESUME = re.compile(r" (Then continue|Raise the cap|Continue it)\b.*resume.*$")
_NEXT_TRIGGER = "The next trigger goes on from there, with the address, key and cap that the spec has then."


class Lane:
    def __init__(
        self, session: Session, job: JobRecord, tape: Tape, index: int, days: DayRecords, lockstep: Lockstep
    ) -> None:
        self.halt = Halt()
        self.is_lost = False  # the worker has lost the job, so it records nothing more
        self._session = session
        self._job = job
        self._tape = tape
        self._index = index
        self._entrant = entrant = job.entrants[index]
        self._lockstep = lockstep
        own = {date: day for (owner, date), day in days.items() if owner == index}
        self._started_at = {date: day.started_at for date, day in own.items()}
        self._has_dropped_out = any(day.dropped_out for day in own.values())
        owed = tape.days[len(tape.days) - entrant.days :]
        self._left = deque(day for day in owed if day.date not in own or own[day.date].finished_at is None)
        self._failures: dict[str, list[DecisionFailed]] = {}
        self._stopped_at: int | None = None
        self._events_seen = 0
        self._traceback: str | None = None  # of the first outage on the day in hand

    async def play(self, owner: Owner) -> None:
        """What goes wrong with this run ends this model's days. Only the bus's or the job's troubles are raised."""
        on_outage.set(self._note_outage)  # each lane is a task, with a context of its own
        with structlog.contextvars.bound_contextvars(model=self._entrant.model.title, run_id=self._entrant.run_id):
            if self._left and not self._has_dropped_out:
                await self._play(owner)
        if not self._left or self._has_dropped_out:  # one that is handed back still holds up the others
            await self._lockstep.leave(self._index)

    async def _play(self, owner: Owner) -> None:
        try:
            state = await self._claim(owner)
            if state.owner == owner:
                options = RunOptions(
                    halt=self.halt, on_events=self._take_in, max_failures_in_a_row=None, pace=self._pace
                )
                state = (await execute(self._session, state, options)).state
        except BusError:
            raise
        except FencedError as error:
            job = await find_record(self._session.bus, self._job.id)
            if self.is_lost or job is None or not job.is_held_by(self._job.claim):
                raise
            await self._drop_out(str(error))
        except BacktapeError as error:
            await self._drop_out(str(error))
        else:
            await self._end_days(state.through_at or 0)
            if state.status != "queued":
                await self._drop_out(self._why_ended(state))

    async def _claim(self, owner: Owner) -> RunState:
        """A run that ended within this job, before its worker died, is returned as it is."""
        bus, job, entrant = self._session.bus, self._job, self._entrant
        run = await find_run(bus, entrant.run_id)
        if run is None and (self._started_at or entrant.days < len(self._tape.days)):
            raise ConflictError(f"Its run {entrant.run_id} was removed. The next trigger begins it again.")
        if run is not None:
            self._note(run.events)
            if run.state.labels[JOB_LABEL] == job.id and run.state.status in ("complete", *_ENDED_EARLY):
                return run.state
            if fault := why_unfit(run, self._tape):
                raise ConflictError(f"Its run {entrant.run_id} {fault}. The next trigger begins it again.")
        labels = {JOB_LABEL: job.id, DRIVEN_BY: f"job {job.id}"}
        if job.config.agent.kind == "skill" and job.config.agent.source:
            labels["skill_version"] = job.config.agent.source[:SHORT_VERSION]
        async with bus.content.pinned():
            fields = {
                "plan": await store_plan(bus, plan_of(run, self._tape, job.config_of(entrant))),
                "ticks_total": traded_ticks(self._tape.segments),
                "model": entrant.model,
                "agent_folder": job.agent_folder,
            }
            if run is None:
                agent = job.config.agent.name
                return await create_state(
                    bus, entrant.run_id, owner, agent=agent, user=job.user, labels=labels, **fields
                )

            def claimed(state: RunState) -> RunState:
                return restarted(replace(state, labels=state.labels | labels), owner, **fields)

            return await change_state(bus, entrant.run_id, claimed)

    async def _pace(self, next_at: int) -> int:
        """All before `next_at` is durable. Days that have ended are replayed from the log without waiting."""
        await self._end_days(next_at - 1)
        if not self._left or self._stopped_at is not None:
            return self._tape.days[-1].last_at
        day, position = self._left[0], len(self._tape.days) - len(self._left)
        if position and next_at <= (replayed_until := self._tape.days[position - 1].last_at):
            return replayed_until
        await self._lockstep.reach(self._index, day.date)
        structlog.contextvars.bind_contextvars(date=day.date)  # in the engine's task, so model calls carry it too
        if day.date not in self._started_at:
            self._started_at[day.date] = now_ms()
            await self._write(day, DayRecord(started_at=self._started_at[day.date]))
        get_logger().info("model_day_started")
        return day.last_at

    async def _end_days(self, through_at: int) -> None:
        while self._left and self._left[0].last_at <= min(through_at, self._stopped_at or through_at):
            await self._end(self._left[0], failure_of(self._failures.get(self._left[0].date, ())))
            self._left.popleft()

    async def _drop_out(self, error: str) -> None:
        if self._left:
            await self._end(self._left[0], error, dropped_out=True)
            self._has_dropped_out = True

    async def _end(self, day: Day, error: str | None, dropped_out: bool = False) -> None:
        started_at, now = self._started_at.get(day.date), now_ms()
        await self._write(day, DayRecord(started_at=started_at, finished_at=now, error=error, dropped_out=dropped_out))
        log = get_logger().bind(date=day.date, duration_ms=started_at and now - started_at)
        traceback, self._traceback = self._traceback, None
        if error == DAY_CANCELLED:
            log.info("model_day_cancelled")
        elif error:
            log.warning("model_day_failed", error=error, **({"exception": traceback} if traceback else {}))
        else:
            log.info("model_day_completed")

    def _note_outage(self, traceback: str) -> None:
        self._traceback = self._traceback or traceback

    async def _write(self, day: Day, record: DayRecord) -> None:
        await write_day(self._session.bus, self._job.id, self._index, day.date, record)

    async def _take_in(self, events: Sequence[Event]) -> None:
        if events[0].seq > self._events_seen + 1:  # the worker before this one got a last commit in
            events = (await read_run(self._session.bus, self._entrant.run_id)).events
        self._note(events)

    def _note(self, events: Sequence[Event]) -> None:
        days = self._tape.days
        for event in events:
            if event.seq <= self._events_seen:
                continue
            self._events_seen = event.seq
            if isinstance(event, DecisionFailed) and event.at <= days[-1].last_at:
                day = days[bisect_left(days, event.at, key=lambda day: day.last_at)]
                self._failures.setdefault(day.date, []).append(event)
            elif isinstance(event, RunStopping):
                self._stopped_at = event.at

    def _why_ended(self, state: RunState) -> str:
        if self._stopped_at is not None:
            return f"Its run {state.run_id} was stopped. The next trigger begins it again."
        if state.error is None:
            return DAY_CANCELLED
        return f"{_ADVICE_TO_RESUME.sub('', state.error)} {_NEXT_TRIGGER}"
