"""Tick segments to and from the bus. Those that a process uses again stay decoded, so a sweep decodes its data once."""

import gc
import threading
from collections import OrderedDict
from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import aclosing, contextmanager
from typing import Generic, TypeVar

from backtape.adapters.bus import Bus
from backtape.engine.market.replayer import Replayer
from backtape.engine.market.segment import Segment
from backtape.events.codec import decode_ticks
from backtape.events.control import SegmentRef
from backtape.events.errors import DamageError

T = TypeVar("T")

_KEPT_BARS = 400_000  # about 200 MB
_KEPT_NAMES = 20_000


class _Recent(Generic[T]):
    """The latest values by name, up to a total weight. Runs on several threads share it."""

    def __init__(self, capacity: int) -> None:
        self._entries: OrderedDict[str, tuple[T, int]] = OrderedDict()
        self._room = capacity
        self._lock = threading.Lock()

    def get(self, name: str) -> T | None:
        with self._lock:
            if name not in self._entries:
                return None
            self._entries.move_to_end(name)
            return self._entries[name][0]

    def keep(self, name: str, value: T, weight: int = 1) -> None:
        with self._lock:
            if name not in self._entries:
                self._entries[name] = value, weight
                self._room -= weight
            while self._room < 0:
                self._room += self._entries.popitem(last=False)[1][1]

    def clear(self) -> None:
        with self._lock:
            self._room += sum(weight for _, weight in self._entries.values())
            self._entries.clear()


_decoded = _Recent[Segment](_KEPT_BARS)
_used_before = _Recent[bool](_KEPT_NAMES)
_stored_as = _Recent[tuple[SegmentRef, ...]](_KEPT_NAMES)


def forget_segments() -> None:
    """Leaves this process as though it had never seen a tick."""
    for memory in (_decoded, _used_before, _stored_as):
        memory.clear()


async def store_segments(bus: Bus, replayer: Replayer) -> tuple[SegmentRef, ...]:
    """Call it inside `bus.content.pinned()`."""
    fingerprint = replayer.fingerprint().hex()
    if (known := _stored_as.get(fingerprint)) and await _are_intact(bus, known):
        return known
    refs = []
    async with bus.content.upload("ticks") as upload:
        for index in range(len(replayer)):
            with _no_collection():
                data = replayer.encoded(index)
            refs.append(replayer.ref(index, await upload.add(data)))
    _stored_as.keep(fingerprint, tuple(refs), len(refs))
    return tuple(refs)


async def load_segments(
    bus: Bus, refs: Sequence[SegmentRef], afresh: bool = False, replayer: Replayer | None = None
) -> AsyncGenerator[tuple[SegmentRef, Segment], None]:
    """In order. `afresh` reads the stored bytes whatever is in memory, as a check of the store has to.

    The `replayer` that made these segments builds them again more quickly than they can be read.
    """
    known = {} if afresh else {ref.name: segment for ref in refs if (segment := _decoded.get(ref.name))}
    to_read = [] if replayer else [ref.name for ref in refs if ref.name not in known]
    ticks = sum(ref.ticks for ref in refs)
    async with aclosing(bus.content.get_many("ticks", to_read)) as stored:
        for index, ref in enumerate(refs):
            segment = known.get(ref.name)
            if segment is None:
                data = b"" if replayer else await anext(stored)
                with _no_collection():
                    segment = replayer.segment(index) if replayer else Segment(decode_ticks(data))
            if not segment.ticks or segment.ref(ref.name, ref.warmup) != ref:
                raise DamageError(f"The tick segment {ref.name} is not what the run says it is.", segment=ref.name)
            if not (afresh or segment.is_shared):
                _keep_if_worth_it(ref.name, segment, ticks)
            yield ref, segment


def _keep_if_worth_it(name: str, segment: Segment, ticks_in_run: int) -> None:
    """Fresh memory costs more than decoding once, and a run that overflows the cache would only ever miss it."""
    if _used_before.get(name) and len(segment.bars) * ticks_in_run <= _KEPT_BARS * len(segment.ticks):
        segment.is_shared = True
        _decoded.keep(name, segment, len(segment.bars))
    _used_before.keep(name, True)


async def _are_intact(bus: Bus, refs: Sequence[SegmentRef]) -> bool:
    try:
        async with aclosing(bus.content.get_many("ticks", [ref.name for ref in refs])) as stored:
            async for _ in stored:
                pass
    except DamageError:
        return False
    return True


@contextmanager
def _no_collection() -> Iterator[None]:
    """Ticks hold no cycles, but their thousands of tuples would set off passes over every object in the process."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
