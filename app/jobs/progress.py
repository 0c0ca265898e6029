"""How each model-day of a job stands."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator

from msgspec import Struct

from backtape.adapters.bus import Bus
from backtape.events.times import to_iso
from backtape.jobs.records import DAY_CANCELLED, DayRecord, DayRecords, DayStatus, Entrant, JobRecord, Totals, read_days

DURATION_BOUNDS_S = (0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 600.0, 1_800.0, 3_600.0, 14_400.0, 86_400.0)


class ModelDay(Struct, frozen=True, kw_only=True):
    """`owed` is true of a failed or cancelled day that was not played to its end, which the next trigger takes up."""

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
    cancelled: int
    details: list[ModelDay]  # by date, and then in the spec's order of models


def progress_of(record: JobRecord, days: DayRecords) -> Progress:
    details = [day for index in range(len(record.entrants)) for day in _model_days(record, days, index)]
    return Progress(
        total_model_days=len(details),
        completed=sum(day.status == "completed" for day in details),
        failed=sum(day.status == "failed" for day in details),
        cancelled=sum(day.status == "cancelled" for day in details),
        details=sorted(details, key=lambda day: day.date),
    )


def totals_of(record: JobRecord, days: DayRecords) -> tuple[Totals, ...]:
    return tuple(_totals(list(_model_days(record, days, index))) for index in range(len(record.entrants)))


async def read_totals(bus: Bus, record: JobRecord) -> tuple[Totals, ...]:
    if record.totals and not (record.totals[0].cancelled is None and any(total.failed for total in record.totals)):
        return record.totals
    return totals_of(record, await read_days(bus, record.id))


def days_played(progress: Progress, entrant: Entrant, tape_days: int) -> int:
    """The most that the entrant can have played by this job's end. A later job may have taken its run further."""
    return tape_days - sum(day.owed for day in progress.details if day.run_id == entrant.run_id)


def _totals(days: list[ModelDay]) -> Totals:
    statuses = Counter(day.status for day in days)
    seconds = [day.duration_seconds for day in days if day.duration_seconds is not None]
    buckets = Counter(bisect_left(DURATION_BOUNDS_S, each) for each in seconds)
    return Totals(
        completed=statuses["completed"],
        failed=statuses["failed"],
        cancelled=statuses["cancelled"],
        seconds=sum(seconds, 0.0),
        durations=[buckets[bucket] for bucket in range(len(DURATION_BOUNDS_S) + 1)],
    )


def seconds_between(began_at: int | None, ended_at: int | None) -> float | None:
    return None if began_at is None or ended_at is None else max(ended_at - began_at, 0) / 1000


def iso(at: int | None) -> str | None:
    return None if at is None else to_iso(at)


def _model_days(record: JobRecord, days: DayRecords, index: int) -> Iterator[ModelDay]:
    entrant = record.entrants[index]
    rest: tuple[DayStatus, str] | None = None  # what became of the days that have not ended
    if not record.is_active:
        rest = "cancelled" if record.was_cancelled else "failed", f"Not played. {record.error or ''}".strip()
    for date in record.dates_of(entrant):
        day = days.get((index, date)) or DayRecord(started_at=None)
        status, error, owed = _status(day), day.error, day.dropped_out
        if day.finished_at is None and rest:
            (status, error), owed = rest, True
        elif day.dropped_out:
            rest = status, f"Not played, because the model's run stopped on {date}."
        yield ModelDay(
            date=date,
            model=entrant.model.title,
            run_id=entrant.run_id,
            status=status,
            started_at=iso(day.started_at),
            duration_seconds=seconds_between(day.started_at, day.finished_at),
            error=error,
            owed=owed,
        )


def _status(day: DayRecord) -> DayStatus:
    if day.error:
        return "cancelled" if day.error == DAY_CANCELLED else "failed"
    return "completed" if day.finished_at else "running" if day.started_at else "pending"
