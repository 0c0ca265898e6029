"""How each model-day of a job stands."""

from bisect import bisect_left
from collections.abc import Iterator

from msgspec import Struct

from backtape.events.times import to_iso
from backtape.jobs.records import DayRecord, DayRecords, DayStatus, JobRecord, Totals

DURATION_BOUNDS_S = (0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 600.0, 1_800.0, 3_600.0, 14_400.0, 86_400.0)


class ModelDay(Struct, frozen=True, kw_only=True):
    """`owed` is true of a failed day that was not played to its end, which the next trigger takes up."""

    date: str
    model: str
    run_id: str
    status: DayStatus
    started_at: str | None
    duration_seconds: float | None
    error: str | None
    owed: bool


class Progress(Struct, frozen=True, kw_only=True):
    total_model_days: int
    completed: int
    failed: int
    details: list[ModelDay]  # by date, and then in the spec's order of models


def progress_of(record: JobRecord, days: DayRecords) -> Progress:
    details = [day for index in range(len(record.entrants)) for day in _model_days(record, days, index)]
    return Progress(
        total_model_days=len(details),
        completed=sum(day.status == "completed" for day in details),
        failed=sum(day.status == "failed" for day in details),
        details=sorted(details, key=lambda day: day.date),
    )


def totals_of(record: JobRecord, days: DayRecords) -> tuple[Totals, ...]:
    totals = tuple(Totals(durations=[0] * (len(DURATION_BOUNDS_S) + 1)) for _ in record.entrants)
    for index, total in enumerate(totals):
        for day in _model_days(record, days, index):
            total.completed += day.status == "completed"
            total.failed += day.status == "failed"
            if day.duration_seconds is not None:
                total.seconds += day.duration_seconds
                total.durations[bisect_left(DURATION_BOUNDS_S, day.duration_seconds)] += 1
    return totals


def seconds_between(began_at: int | None, ended_at: int | None) -> float | None:
    return None if began_at is None or ended_at is None else max(ended_at - began_at, 0) / 1000


def iso(at: int | None) -> str | None:
    return None if at is None else to_iso(at)


def _model_days(record: JobRecord, days: DayRecords, index: int) -> Iterator[ModelDay]:
    entrant, dropped_out_on = record.entrants[index], None
    for date in record.dates_of(entrant):
        day = days.get((index, date)) or DayRecord(started_at=None)
        error, owed = day.error, day.dropped_out
        if day.finished_at is None and dropped_out_on:
            error, owed = f"Not played, because the model's run stopped on {dropped_out_on}.", True
        elif day.finished_at is None and not record.is_active:
            error, owed = f"Not played. {record.error or ''}".strip(), True
        elif day.dropped_out:
            dropped_out_on = date
        yield ModelDay(
            date=date,
            model=entrant.model.title,
            run_id=entrant.run_id,
            status="failed"
            if error
            else "completed"
            if day.finished_at
            else "running"
            if day.started_at
            else "pending",
            started_at=iso(day.started_at),
            duration_seconds=seconds_between(day.started_at, day.finished_at),
            error=error,
            owed=owed,
        )
