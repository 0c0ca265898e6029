"""Lines beside a symbol's candles: what the agent plotted, and what it held."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from backtape.engine.market.columns import Floats, Times
from backtape.projections.plots import PlotRow
from backtape.reporting.downsampling import extreme_rows

Steps = Sequence[tuple[int, float]]  # from this tick on, this quantity

_STRIP_CELLS = 120


class Line(Struct, frozen=True):
    name: str
    pane: str
    symbol: str | None
    at: list[int]
    values: list[float]  # NaN is a gap, and is encoded as null


@dataclass(frozen=True)
class WholeLine:
    name: str
    pane: str
    symbol: str | None
    at: Times
    values: Floats

    def within(self, start: int | None, end: int | None, buckets: int) -> Line:
        """Thinned so that its peaks and some of its gaps survive, with a point on either side of the stretch."""
        first = 0 if start is None else max(int(self.at.searchsorted(start)) - 1, 0)
        stop = None if end is None else int(self.at.searchsorted(end, "right")) + 1
        at, values = self.at[first:stop], self.values[first:stop]
        gaps = np.isnan(values)
        level = 0.0 if gaps.all() else float(np.nanmedian(values))
        rows = extreme_rows(
            [np.where(gaps, level, values), *([gaps.astype(np.float64)] if gaps.any() else [])], buckets
        )
        return Line(self.name, self.pane, self.symbol, at[rows].tolist(), values[rows].tolist())


def plotted_lines(rows: Iterable[PlotRow]) -> list[WholeLine]:
    lines: dict[tuple[str, str | None], list[PlotRow]] = {}
    for row in rows:
        lines.setdefault((row.name, row.symbol), []).append(row)
    return [
        WholeLine(name, own[-1].pane, symbol, np.array([p.at for p in own]), np.array([p.value for p in own], float))
        for (name, symbol), own in lines.items()
    ]


def position_line(symbol: str, steps: Steps, start_at: int, through_at: int) -> WholeLine:
    points = [(start_at, 0.0), *steps, (max(through_at, start_at), steps[-1][1] if steps else 0.0)]
    at, qty = zip(*points, strict=True)
    return WholeLine("position", "position", symbol, np.array(at), np.array(qty))


def position_strips(positions: Mapping[str, Steps], start_at: int, end_at: int) -> dict[str, str]:
    """For each symbol, a letter for each equal part of the run: long, short, both in turn, or flat (a space)."""
    edges = np.linspace(start_at, end_at, _STRIP_CELLS + 1)[1:-1]
    strips = {}
    for symbol, steps in positions.items():
        sides = np.zeros(_STRIP_CELLS, np.int8)
        cells = edges.searchsorted([*(at for at, _ in steps), end_at]).tolist()
        for (_, qty), first, last in zip(steps, cells, cells[1:], strict=False):
            sides[first : last + 1] |= (qty > 0) + 2 * (qty < 0)
        strips[symbol] = "".join(" lsb"[side] for side in sides)
    return strips
