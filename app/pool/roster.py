"""The workers that are alive or on their way: one record each in the bus's bucket."""

import itertools
import secrets
from typing import NamedTuple

import msgspec

from backtape.adapters.bus import Bus
from backtape.adapters.processes import is_gone, now_ms
from backtape.service.settings import stale_after_s

_PREFIX = "worker"
_MACHINE_START_S = 300  # it may have an image to pull
_PROCESS_START_S = 30


class WorkerRecord(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    id: str
    at: int  # its heartbeat
    created_at: int
    joined: bool = False  # until then the record only keeps its place
    launcher: str | None = None  # None if it was started by hand
    image: str | None = None
    machine: str | None = None
    process: tuple[str, int, int] | None = None  # host, pid and start time
    starter: tuple[str, int, int] | None = None  # the process that is starting it, until that is done

    @property
    def is_dead(self) -> bool:
        process = self.process or self.starter
        start_s = _PROCESS_START_S if self.process else _MACHINE_START_S
        patience_s = stale_after_s() if self.joined else start_s
        return (process is not None and is_gone(*process)) or now_ms() - self.at > patience_s * 1000

    @property
    def is_hung(self) -> bool:
        """Dead, on a machine that has yet to be destroyed."""
        return self.machine is not None and self.is_dead


class Place(NamedTuple):
    key: str
    record: WorkerRecord
    revision: int


def new_worker_id() -> str:
    return f"w-{secrets.token_hex(4)}"


async def read_roster(bus: Bus) -> list[Place]:
    """Oldest first, with the dead."""
    places = [
        Place(key, msgspec.json.decode(value, type=WorkerRecord), revision)
        for key, (value, revision) in (await bus.state.items(_PREFIX)).items()
    ]
    return sorted(places, key=lambda place: (place.record.created_at, place.key))


async def live_workers(bus: Bus) -> list[WorkerRecord]:
    return [place.record for place in await read_roster(bus) if not place.record.is_dead]


async def take_place(bus: Bus, roster: list[Place], record: WorkerRecord) -> Place | None:
    """Everyone who read the same roster goes for the same key, so only one of them adds a worker."""
    taken = {place.key for place in roster}
    key = next(key for number in itertools.count() if (key := f"{_PREFIX}.{number}") not in taken)
    return await rewrite(bus, Place(key, record, 0), record)


async def rewrite(bus: Bus, place: Place, record: WorkerRecord) -> Place | None:
    """None if the place has changed since it was read."""
    revision = await bus.state.put(place.key, msgspec.json.encode(record), place.revision)
    return None if revision is None else Place(place.key, record, revision)


async def vacate(bus: Bus, place: Place) -> bool:
    return await bus.state.delete(place.key, place.revision)
