"""What features methods returned, and the value of a column at a time."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import nan
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from backtape.engine.features.history import Bars
from backtape.engine.market.columns import Times
from backtape.events.errors import InputError, did_you_mean

WAKE = "wake"

Key = tuple[str, str | None]  # a column's name, and its symbol unless all of a panel share it
Column = NDArray[Any]  # of booleans, integers or floats


class FeatureError(InputError):
    """A features method raised, or returned something else than columns of numbers."""


@dataclass(frozen=True, slots=True)
class Block:
    """What one call returned."""

    at: Times
    columns: Mapping[Key, Column]


class Method(Protocol):
    title: str  # with its place in the agent's code
    is_panel: bool

    def __call__(self, bars: Mapping[str, Bars], quietly: bool = False) -> Block:
        """Runs on an agent that is built for this call alone. `quietly` hides Python's warnings."""


def joined(blocks: Sequence[Block]) -> Block:
    """Each block gives the rows that follow the one before it."""
    if len(blocks) == 1:
        return blocks[0]
    parts = list(zip([0, *(len(block.at) for block in blocks)], blocks, strict=False))
    return Block(
        blocks[-1].at,
        {
            key: np.concatenate(
                [
                    block.columns[key][start:] if key in block.columns else np.full(len(block.at) - start, nan)
                    for start, block in parts
                ]
            )
            for key in dict.fromkeys(key for block in blocks for key in block.columns)
        },
    )


class Table:
    def __init__(self, blocks: Iterable[tuple[Method, Block]], through: int) -> None:
        self.through = through
        self._columns: dict[Key, tuple[Times, Column, memoryview]] = {}  # numpy is slow to search for one time
        self._makers: dict[str, Method] = {}
        for method, block in blocks:
            for key, column in block.columns.items():
                if (other := self._makers.setdefault(key[0], method)) is not method:
                    raise FeatureError(f"{method.title} returns {key[0]!r}, as {other.title} does. Rename one.")
                self._columns[key] = block.at, column, np.require(block.at, requirements="A").data

    def is_shared(self, name: str) -> bool:
        return (name, None) in self._columns

    def value(self, name: str, symbol: str | None, at: int) -> Any:
        """Of the latest row at that time, which in a gap is an old one, like the symbol's bar."""
        found = self._columns.get((name, symbol))
        if found is None:
            if name not in self._makers:
                raise InputError(f"There is no feature {name!r}. {did_you_mean(str(name), self._makers)}")
            return nan
        rows = bisect_right(found[2], at)
        return found[1].item(rows - 1) if rows else nan

    def wake_times(self) -> Times | None:
        """Where `wake` is true for some symbol. A missing value is false."""
        if WAKE not in self._makers:
            return None
        columns = [found for (name, _), found in self._columns.items() if name == WAKE]
        return np.unique(np.concatenate([at[(wake != 0) & (wake == wake)] for at, wake, _ in columns]))
