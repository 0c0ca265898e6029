"""How long this process has waited for the bus and for MCP servers. Tallies add up, so they can be passed on."""

import threading
import time
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Literal

from msgspec import Struct

Service = Literal["bus", "mcp"]
BOUNDS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0)


class Tally(Struct, frozen=True):
    seconds: float = 0.0
    counts: tuple[int, ...] = (0,) * (len(BOUNDS_S) + 1)  # up to each bound but above the one before, and then the rest

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.seconds + other.seconds, tuple(map(sum, zip(self.counts, other.counts, strict=True))))


Tallies = Mapping[Service, Tally]

_ONE_CALL = [tuple(int(index == bucket) for index in range(len(BOUNDS_S) + 1)) for bucket in range(len(BOUNDS_S) + 1)]
_lock = threading.Lock()
_tallies: dict[Service, Tally] = {}


def summed(one: Tallies, other: Tallies) -> dict[Service, Tally]:
    return {**one} | {service: one.get(service, Tally()) + tally for service, tally in other.items()}


def add_tallies(more: Tallies) -> None:
    with _lock:
        _tallies.update(summed(_tallies, more))


def take_tallies() -> Tallies:
    """All since they were last taken."""
    with _lock:
        taken = dict(_tallies)
        _tallies.clear()
    return taken


@contextmanager
def timed(service: Service) -> Iterator[None]:
    """A call that fails counts too, since it was waited for."""
    began = time.perf_counter()
    try:
        yield
    finally:
        seconds = time.perf_counter() - began
        add_tallies({service: Tally(seconds, _ONE_CALL[bisect_left(BOUNDS_S, seconds)])})
