"""Jobs as the bus holds them. A comparison is one user's jobs of one spec, numbered from 1.

A job is made by creating the record with the next number, which only one of several triggers can do.
"""

import hashlib
import re
from collections.abc import Callable
from typing import Literal

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.events.config import RunConfig
from backtape.events.errors import NotFoundError
from backtape.events.model import ModelSpec
from backtape.service.runner.agents import model_config

JobStatus = Literal["pending", "running", "completed", "partial", "failed"]
DayStatus = Literal["pending", "running", "completed", "failed", "cancelled"]
JOB_LABEL = "job"  # on a run: the latest job that drove it
# Stored records are known by these texts, so they must not change.
CANCELLED = "The job was cancelled."
DAY_CANCELLED = "It was cancelled. The next trigger goes on from there."

_JOB_ID = re.compile(r"job-([0-9a-f]{12})-([1-9][0-9]{0,8})")


class Entrant(Struct, frozen=True, kw_only=True):
    """A model, and the run that holds its portfolio."""

    model: ModelSpec
    run_id: str
    days: int  # how many of the job's dates it has to play: the last ones


class Totals(Struct, kw_only=True):
    """Of one entrant's model-days."""

    completed: int = 0
    failed: int = 0
    cancelled: int | None = None  # None in totals that counted cancelled days as failed
    seconds: float = 0.0
    durations: list[int] = []  # of those that began, counted in the buckets of DURATION_BOUNDS_S


class JobRecord(Struct, frozen=True, kw_only=True, omit_defaults=True):
    comparison: str
    number: int
    user: str
    source: str  # the spec's real path, or else the comparison's name
    created_at: int
    origin: int  # the number of the job that began its tape
    tape: str  # the hash of the stored tape
    config: RunConfig  # without a model
    agent_folder: str | None = None
    entrants: tuple[Entrant, ...]
    dates: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    claim: str | None = None  # new each time that a worker takes it up
    cancel_requested: bool = False
    started_at: int | None = None
    finished_at: int | None = None
    error: str | None = None
    totals: tuple[Totals, ...] = ()  # once it has ended, one for each entrant

    @property
    def id(self) -> str:
        return job_id_of(self.comparison, self.number)

    @property
    def is_active(self) -> bool:
        return self.finished_at is None

    @property
    def model_days(self) -> int:
        return sum(entrant.days for entrant in self.entrants)

    @property
    def status(self) -> JobStatus:
        if self.is_active:
            return "pending" if self.started_at is None else "running"
        completed = sum(each.completed for each in self.totals)
        return "completed" if completed == self.model_days else "partial" if completed else "failed"

    @property
    def was_cancelled(self) -> bool:
        return self.error == CANCELLED

    def is_held_by(self, claim: str | None) -> bool:
        return self.is_active and self.claim == claim

    def dates_of(self, entrant: Entrant) -> tuple[str, ...]:
        return self.dates[len(self.dates) - entrant.days :]

    def config_of(self, entrant: Entrant) -> RunConfig:
        return replace(self.config, model=model_config(entrant.model))


class DayRecord(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A model-day that has begun. One with no record is pending."""

    started_at: int | None
    finished_at: int | None = None
    error: str | None = None
    dropped_out: bool = False  # its run could not finish the day, so the model plays no more in this job


DayRecords = dict[tuple[int, str], DayRecord]  # by the entrant's index and the date


def comparison_of(user: str, source: str) -> str:
    return hashlib.sha256(f"{user}\n{source}".encode(errors="backslashreplace")).hexdigest()[:12]


def job_id_of(comparison: str, number: int) -> str:
    return f"job-{comparison}-{number}"


async def create_record(bus: Bus, record: JobRecord) -> bool:
    return await bus.state.put(_key(record), msgspec.json.encode(record), 0) is not None


async def find_record(bus: Bus, job_id: str) -> JobRecord | None:
    parts = _JOB_ID.fullmatch(job_id)
    found = await bus.state.get(f"job.{parts[1]}.{parts[2]}") if parts else None
    return _decoded(found[0]) if found else None


async def read_record(bus: Bus, job_id: str) -> JobRecord:
    if (record := await find_record(bus, job_id)) is None:
        raise NotFoundError(f"There is no job {job_id!r}. `backtape job list` lists them.")
    return record


async def list_records(bus: Bus, user: str | None = None, comparison: str | None = None) -> list[JobRecord]:
    """Newest first. Within one comparison that goes by number, since hosts' clocks may differ."""
    stored = await bus.state.items("job" if comparison is None else f"job.{comparison}")
    records = [record for value, _ in stored.values() if user in (None, (record := _decoded(value)).user)]
    return sorted(records, key=lambda record: (0 if comparison else record.created_at, record.number), reverse=True)


async def change_record(bus: Bus, seen: JobRecord, change: Callable[[JobRecord], JobRecord | None]) -> JobRecord | None:
    """The changed record. None if `change` declined, or the job has ended."""

    def if_active(value: bytes | None) -> bytes | None:
        changed = change(record) if value and (record := _decoded(value)).is_active else None
        return None if changed is None else msgspec.json.encode(changed)

    written = await bus.state.update(_key(seen), if_active)
    return None if written is None else _decoded(written)


async def delete_record(bus: Bus, record: JobRecord) -> None:
    for key in await bus.state.items(f"jobday.{record.id}"):
        await bus.state.delete(key)
    await bus.state.delete(_key(record))


async def read_days(bus: Bus, job_id: str) -> DayRecords:
    days = {}
    for key, (value, _) in (await bus.state.items(f"jobday.{job_id}")).items():
        index, date = key.split(".")[2:]
        days[int(index), date] = msgspec.json.decode(value, type=DayRecord)
    return days


async def write_day(bus: Bus, job_id: str, index: int, date: str, day: DayRecord) -> None:
    """A day that has ended stays as it is, whatever a worker that was thought dead still has to say."""

    def unless_ended(value: bytes | None) -> bytes | None:
        return None if value and msgspec.json.decode(value, type=DayRecord).finished_at else msgspec.json.encode(day)

    await bus.state.update(f"jobday.{job_id}.{index}.{date}", unless_ended)


def _key(record: JobRecord) -> str:
    return f"job.{record.comparison}.{record.number}"


def _decoded(value: bytes) -> JobRecord:
    return msgspec.json.decode(value, type=JobRecord)
