"""One symbol's closed bars. It holds the past only, and most of that as plain numbers, so that long runs stay small."""

from collections.abc import Iterable, Iterator
from itertools import chain, repeat
from math import inf
from struct import Struct

import numpy as np
from numpy.typing import NDArray

from backtape.events.ticks import Bar

Rows = NDArray[np.void]
ROW = np.dtype([(name, np.int64 if name.endswith("_at") else np.float64) for name in Bar.__struct_fields__[1:]])

_ROW = Struct("=qqddddd")
_ROW_BYTES = _ROW.size
_BARS_AT_ONCE = 4096
_FEW_BARS = 8  # for which numpy is the slower way


class Series:
    """The newest bars, never fewer than two, are objects in `recent`. Any other is built when it is read."""

    __slots__ = ("_deepest_look", "_earlier", "_rows", "ceiling", "floor", "recent")

    def __init__(self) -> None:
        self.recent: list[Bar] = []
        self.floor = -inf  # a bar that reaches either of these has to be shown to the broker
        self.ceiling = inf
        self._earlier = 0  # how many bars come before `recent`
        self._rows = bytearray()  # at least those, oldest first. It is only appended to, so it holds no later bar
        self._deepest_look = 2

    def __len__(self) -> int:
        return self._earlier + len(self.recent)

    @property
    def unpacked(self) -> int:
        """How many bars are held as objects alone."""
        return self._earlier + len(self.recent) - len(self._rows) // _ROW_BYTES

    def last(self, count: int) -> list[Bar]:
        """The newest `count` bars, or as many as there are."""
        if count > self._deepest_look:
            self._deepest_look = count
        if count > len(self.recent) and self._earlier:
            start = max(len(self) - count, 0)
            self.recent[:0] = self._bars(start, self._earlier)
            self._earlier = start
        return self.recent[-count:] if count else []

    def since(self, seen: int) -> Iterable[Bar]:
        """The bars after the first `seen`."""
        if seen >= self._earlier:
            return self.recent[seen - self._earlier :]
        return chain(chain.from_iterable(self._bars(*span) for span in self._spans(seen)), self.recent)

    def closes_since(self, seen: int) -> Iterator[list[float]]:
        """In batches, so that a first look at a long history takes little memory."""
        for span in self._spans(seen):
            yield self._copy(*span)["close"].tolist()
        yield [bar.close for bar in self.recent[max(seen - self._earlier, 0) :]]

    def rows(self, count: int) -> Rows:
        """A copy of the newest `count` bars, or of as many as there are, with a field for each of a bar's numbers."""
        self._store(len(self))
        return self._copy(max(len(self) - count, 0), len(self))

    def extend(self, symbol: str, rows: memoryview, added: int) -> None:
        """`rows` end with `added` new bars. They may begin with present ones, which spares packing those."""
        stop = self._earlier + len(self.recent) + added
        if stop * _ROW_BYTES - len(self._rows) > len(rows):
            self._store(stop - len(rows) // _ROW_BYTES)
        self._rows += rows[len(rows) - (stop * _ROW_BYTES - len(self._rows)) :]
        if added > self._deepest_look:
            before, last = _ROW.iter_unpack(rows[-2 * _ROW_BYTES :])
            self.recent[:] = Bar(symbol, *before), Bar(symbol, *last)
            self._earlier = stop - 2
        elif added:
            self.recent += self._bars(stop - added, stop, symbol)

    def pack(self) -> None:
        """Lets go of the objects that the agent has not been looking back to."""
        if (spare := len(self.recent) - self._deepest_look) > self._deepest_look + _FEW_BARS:
            self._store(len(self))
            del self.recent[:spare]
            self._earlier += spare

    def split(self, ratio: float) -> None:
        """Restates all but the newest bar in new shares, so that an agent does not take a split for a crash."""
        self._store(len(self))
        rows = np.frombuffer(self._rows, ROW)[:-1]
        for name in ("open", "high", "low", "close"):
            rows[name] /= ratio
        rows["volume"] *= ratio
        self.recent[:-1] = self._bars(self._earlier, len(self) - 1)

    def _store(self, stop: int) -> None:
        if (stored := len(self._rows) // _ROW_BYTES) < stop:
            for bar in self.recent[stored - self._earlier : stop - self._earlier]:
                self._rows += _ROW.pack(bar.open_at, bar.close_at, bar.open, bar.high, bar.low, bar.close, bar.volume)

    def _spans(self, seen: int) -> Iterator[tuple[int, int]]:
        stop = self._earlier
        return ((start, min(start + _BARS_AT_ONCE, stop)) for start in range(seen, stop, _BARS_AT_ONCE))

    def _copy(self, start: int, stop: int) -> Rows:
        return np.frombuffer(self._rows[start * _ROW_BYTES : stop * _ROW_BYTES], ROW)

    def _bars(self, start: int, stop: int, symbol: str | None = None) -> list[Bar]:
        symbol = self.recent[-1].symbol if symbol is None else symbol
        if stop - start <= _FEW_BARS:
            return [Bar(symbol, *_ROW.unpack_from(self._rows, row * _ROW_BYTES)) for row in range(start, stop)]
        rows = self._copy(start, stop)
        return list(map(Bar, repeat(symbol), *(rows[name].tolist() for name in Bar.__struct_fields__[1:])))
