"""The points that an agent plotted."""

from collections.abc import Iterable

from msgspec import Struct

from backtape.events.base import Event
from backtape.events.run import Plotted


class PlotRow(Struct, frozen=True, gc=False):
    at: int
    name: str
    value: float | None  # None is a gap in the line
    symbol: str | None
    pane: str


def plots_of(events: Iterable[Event]) -> list[PlotRow]:
    """In time order. A line is the rows with one name and symbol."""
    return [
        PlotRow(event.at, point.name, point.value, point.symbol, point.pane)
        for event in events
        if isinstance(event, Plotted)
        for point in event.points
    ]
