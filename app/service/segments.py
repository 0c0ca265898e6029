"""Tick segments to and from the bus. Decoded ones are kept by name, so a sweep decodes its data once."""

import threading
from collections import OrderedDict
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

from backtape.adapters.bus import Bus
from backtape.engine.replayer import Replayer
from backtape.engine.segment import Segment
from backtape.events.codec import decode_ticks, encode_ticks
from backtape.events.control import SegmentRef
from backtape.events.errors import DamageError

_KEPT_BARS = 400_000  # about 200 MB


class _Decoded:
    def __init__(self) -> None:
        self._segments: OrderedDict[str, Segment] = OrderedDict()
        self._bars = 0
        self._lock = threading.Lock()

    def get(self, name: str) -> Segment | None:
        with self._lock:
            if name in self._segments:
                self._segments.move_to_end(name)
            return self._segments.get(name)

    def keep(self, name: str, segment: Segment) -> None:
        with self._lock:
            if name not in self._segments:
                self._segments[name] = segment
                self._bars += len(segment.bars)
            while self._bars > _KEPT_BARS:
                self._bars -= len(self._segments.popitem(last=False)[1].bars)


_decoded = _Decoded()


async def store_segments(bus: Bus, replayer: Replayer) -> tuple[SegmentRef, ...]:
    """Call it inside `bus.content.pinned()`."""
    refs = []
    async with bus.content.upload("ticks") as upload:
        for index in range(len(replayer)):
            segment = replayer.segment(index)
            refs.append(segment.ref(await upload.add(encode_ticks(segment.ticks)), replayer.is_warmup(index)))
    return tuple(refs)


async def load_segments(
    bus: Bus, refs: Sequence[SegmentRef], afresh: bool = False
) -> AsyncGenerator[tuple[SegmentRef, Segment], None]:
    """In order. `afresh` reads the stored bytes whatever is in memory, as a check of the store has to."""
    known = {} if afresh else {ref.name: segment for ref in refs if (segment := _decoded.get(ref.name))}
    async with aclosing(bus.content.get_many("ticks", [ref.name for ref in refs if ref.name not in known])) as stored:
        for ref in refs:
            segment = known.get(ref.name)
            if segment is None:
                segment = Segment(decode_ticks(await anext(stored)))
                if not afresh:
                    _decoded.keep(ref.name, segment)
            if not segment.ticks or segment.ref(ref.name, ref.warmup) != ref:
                raise DamageError(f"The tick segment {ref.name} is not what the run says it is.", segment=ref.name)
            yield ref, segment
