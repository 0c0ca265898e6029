"""Tick segments to and from the bus. Data is encoded once for a bus, and what a process uses again it decodes once."""

import base64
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

_KEPT_BARS = 2_000_000  # about 130 MB
_BARS_FOR_EXTRAS = 10  # what a tick's news, marks and the like weigh beside its bars
_KEPT_NAMES = 20_000
_ENCODINGS = "encoded"  # in the state bucket: for a replayer's fingerprint, the names of its segments
_NAME_BYTES = 32
_MOST_REMEMBERED_NAMES = 16_000  # to fit in one message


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


def forget_segments() -> None:
    """Leaves this process as though it had never seen a tick."""
    _decoded.clear()
    _used_before.clear()


async def store_segments(bus: Bus, replayer: Replayer) -> tuple[SegmentRef, ...]:
    """Call it inside `bus.content.pinned()`."""
    key = f"{_ENCODINGS}.{base64.urlsafe_b64encode(replayer.fingerprint()).decode()}"
    found = await bus.state.get(key)
    names = _names_in(found[0]) if found else []
    if len(names) != len(replayer) or not await _are_intact(bus, names):
        names = []
        async with bus.content.upload("ticks") as upload:
            for index in range(len(replayer)):
                with _no_collection():
                    data = replayer.encoded(index)
                names.append(await upload.add(data))
        if 1 < len(names) <= _MOST_REMEMBERED_NAMES:
            # Not in hexadecimal, which would count as a use of the segments and keep them from being reclaimed.
            await bus.state.put(key, base64.b64encode(bytes.fromhex("".join(names))))
    return tuple(replayer.ref(index, name) for index, name in enumerate(names))


async def forget_encodings(bus: Bus, removed: set[str]) -> None:
    """Drops the records that name any of these segments. One that is left behind does no harm."""
    for key, (record, revision) in (await bus.state.items(_ENCODINGS)).items():
        if not removed.isdisjoint(_names_in(record)):
            await bus.state.delete(key, revision)


async def load_segments(
    bus: Bus, refs: Sequence[SegmentRef], afresh: bool = False, replayer: Replayer | None = None
) -> AsyncGenerator[tuple[SegmentRef, Segment], None]:
    """In order. `afresh` reads the stored bytes whatever is in memory, as a check of the store has to.

    The `replayer` that made these segments has them already.
    """
    known = {} if afresh or replayer else {ref.name: each for ref in refs if (each := _decoded.get(ref.name))}
    to_read = [] if replayer else [ref.name for ref in refs if ref.name not in known]
    ticks = sum(ref.ticks for ref in refs)
    async with aclosing(bus.content.get_many("ticks", to_read)) as stored:
        for index, ref in enumerate(refs):
            segment = replayer.segment(index) if replayer else known.get(ref.name)
            if segment is None:
                data = await anext(stored)
                with _no_collection():
                    segment = Segment(decode_ticks(data))
            if not segment.ticks or segment.ref(ref.name, ref.warmup) != ref:
                raise DamageError(f"The tick segment {ref.name} is not what the run says it is.", segment=ref.name)
            if not (afresh or replayer or ref.name in known):
                if _used_before.get(ref.name):
                    _keep(ref.name, segment, ticks)
                _used_before.keep(ref.name, True)
            yield ref, segment


async def share_segments(bus: Bus, refs: Sequence[SegmentRef]) -> None:
    """Decodes them now, for the runs that this process or its forks are about to play. Too many are left alone."""
    for ref in refs:
        _used_before.keep(ref.name, True)
    async with aclosing(load_segments(bus, refs)) as segments:
        async for ref, _ in segments:
            if _decoded.get(ref.name) is None:
                return


def _keep(name: str, segment: Segment, ticks_in_run: int) -> None:
    """Unless the run would overflow the cache, and so only ever miss it."""
    weight = len(segment.table) + _BARS_FOR_EXTRAS * len(segment.extras)
    if weight * ticks_in_run <= _KEPT_BARS * len(segment.ticks):
        _decoded.keep(name, segment.compact(), weight)


def _names_in(record: bytes) -> list[str]:
    try:
        digests = base64.b64decode(record)
    except ValueError:
        return []
    return [digests[start : start + _NAME_BYTES].hex() for start in range(0, len(digests), _NAME_BYTES)]


async def _are_intact(bus: Bus, names: Sequence[str]) -> bool:
    """Running a spec again is how damaged ticks are restored, so this reads them all."""
    try:
        async with aclosing(bus.content.get_many("ticks", names)) as stored:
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
