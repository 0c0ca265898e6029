"""One symbol's closed bars. It holds the past only, and most of that packed, so that long runs stay small."""

from itertools import pairwise
from math import inf

import msgspec

from backtape.events.ticks import Bar

_CHUNK_BARS = 1024
_KEPT_BARS = 256  # never packed, since most agents look no further back
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[Bar]).decode


class Series:
    __slots__ = ("_chunks", "_deepest_look", "_packed", "ceiling", "floor", "recent")

    def __init__(self) -> None:
        self.recent: list[Bar] = []
        self.floor = -inf  # a bar that reaches either of these has to be shown to the broker
        self.ceiling = inf
        self._packed = bytearray()  # one block, which goes back to the system when the run ends
        self._chunks: list[int] = []  # where each begins in it
        self._deepest_look = _KEPT_BARS

    def __len__(self) -> int:
        return len(self._chunks) * _CHUNK_BARS + len(self.recent)

    def last(self, count: int) -> list[Bar]:
        """The newest `count` bars, or as many as there are."""
        if count > self._deepest_look:
            self._deepest_look = count
        if count > len(self.recent):
            self._unpack(count)
        return self.recent[-count:] if count else []

    def since(self, seen: int) -> list[Bar]:
        """The bars after the first `seen`."""
        start = seen - len(self._chunks) * _CHUNK_BARS
        if start >= 0:
            return self.recent[start:]
        count = len(self) - seen
        self._unpack(count)
        return self.recent[-count:]

    def pack(self) -> None:
        recent = self.recent
        spare = (len(recent) - self._deepest_look) // _CHUNK_BARS * _CHUNK_BARS
        if spare > 0:
            for start in range(0, spare, _CHUNK_BARS):
                self._chunks.append(len(self._packed))
                self._packed += _encode(recent[start : start + _CHUNK_BARS])
            del recent[:spare]

    def split(self, ratio: float) -> None:
        """Restates all but the newest bar in new shares, so that an agent does not take a split for a crash."""
        self._unpack(len(self))
        self.recent[:-1] = [_in_new_shares(bar, ratio) for bar in self.recent[:-1]]

    def _unpack(self, count: int) -> None:
        wanted = min(-(-(count - len(self.recent)) // _CHUNK_BARS), len(self._chunks))
        if wanted > 0:
            edges = [*self._chunks[-wanted:], len(self._packed)]
            self.recent[:0] = [bar for start, end in pairwise(edges) for bar in _decode(self._packed[start:end])]
            del self._chunks[-wanted:], self._packed[edges[0] :]


def _in_new_shares(bar: Bar, ratio: float) -> Bar:
    open_, high, low, close = bar.open / ratio, bar.high / ratio, bar.low / ratio, bar.close / ratio
    return Bar(bar.symbol, bar.open_at, bar.close_at, open_, high, low, close, bar.volume * ratio)
