"""A sweep as the bus holds it: what was asked for. Its results are read from its runs."""

from typing import Any

import msgspec

from backtape.adapters.bus import Bus
from backtape.events.errors import ConflictError, InputError, NotFoundError
from backtape.events.names import checked_name
from backtape.events.rules import FIRST_FORMAT
from backtape.sweeps.grid import Point, settings_at

_PREFIX = "sweep"
_LONGEST_ID = 60  # leaves room for the rest of a run's id


class Window(msgspec.Struct, frozen=True):
    """Training has the bars from `train_at` to `test_at`, and the test those from there to `end_at`."""

    train_at: int
    test_at: int
    end_at: int


class SweepRecord(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Variants and windows are numbered from 1."""

    id: str
    user: str
    created_at: int
    fingerprint: str  # of all that bears on its results
    agent: str
    grid: dict[str, list[Any]]
    points: list[Point]
    rank_by: str
    windows: list[Window] = []
    ticks: str | None = None  # a stored list of its tick segments
    format: int = FIRST_FORMAT  # of its runs
    lowest_first: bool = False  # for a metric of the user's own
    own_figures: str | None = None  # the stored figures of the user's metrics, by each run's digest
    times: int = 0  # in a `repeat`, how many runs in a row share their settings but for the seed

    def settings(self, variant: int) -> dict[str, Any]:
        return settings_at(self.grid, self.points[variant - 1])

    def run_id(self, variant: int, window: int | None = None, is_test: bool = False) -> str:
        stage = "" if window is None else f"w{window}-{'test-' * is_test}"
        return f"{self.id}-{stage}{variant}"

    @property
    def variants(self) -> range:
        return range(1, len(self.points) + 1)

    @property
    def runs_total(self) -> int:
        return len(self.windows) * (len(self.points) + 1) if self.windows else len(self.points)


def checked_sweep_id(sweep_id: str) -> str:
    if len(checked_name(sweep_id, "sweep id")) > _LONGEST_ID:
        raise InputError(f"The sweep id {sweep_id!r} is too long. Use up to {_LONGEST_ID} characters.")
    return sweep_id


async def find_record(bus: Bus, sweep_id: str) -> SweepRecord | None:
    found = await bus.state.get(_key(sweep_id))
    return msgspec.json.decode(found[0], type=SweepRecord) if found else None


async def read_record(bus: Bus, sweep_id: str) -> SweepRecord:
    if (record := await find_record(bus, sweep_id)) is None:
        raise NotFoundError(f"There is no sweep {sweep_id!r}. `backtape sweeps` lists them.")
    return record


async def list_records(bus: Bus) -> list[SweepRecord]:
    """Newest first."""
    records = [msgspec.json.decode(value, type=SweepRecord) for value, _ in (await bus.state.items(_PREFIX)).values()]
    return sorted(records, key=lambda record: record.created_at, reverse=True)


def check_is_same(stored: SweepRecord | None, record: SweepRecord) -> None:
    if stored and stored.fingerprint != record.fingerprint:
        raise ConflictError(
            f"There is a sweep {record.id!r} already, with another grid, spec, agent or data. "
            f"Choose another id, or `backtape sweeps {record.id} --rm` first."
        )


async def save_record(bus: Bus, record: SweepRecord) -> None:
    """Saving the same sweep again changes only how it is ranked, and by whose metrics."""

    def change(value: bytes | None) -> bytes:
        stored = None if value is None else msgspec.json.decode(value, type=SweepRecord)
        check_is_same(stored, record)
        ranking = {name: getattr(record, name) for name in ("rank_by", "lowest_first", "own_figures")}
        return msgspec.json.encode(msgspec.structs.replace(stored or record, **ranking))

    await bus.state.update(_key(record.id), change)


async def delete_record(bus: Bus, sweep_id: str) -> None:
    await bus.state.delete(_key(sweep_id))


def _key(sweep_id: str) -> str:
    return f"{_PREFIX}.{checked_sweep_id(sweep_id)}"
