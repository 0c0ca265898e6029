"""The context's calls for features, stored files and plots, and what they add to a decision's events."""

from collections.abc import Mapping
from decimal import Decimal
from math import isfinite, isnan
from numbers import Real
from typing import Any
from weakref import ReferenceType

import numpy as np
from msgspec.structs import replace

from backtape.engine.desk import MAX_ACTIONS, Desk
from backtape.engine.failures import encodable
from backtape.engine.features.source import Features
from backtape.engine.market.view import MarketView
from backtape.engine.model.json_values import as_json
from backtape.events.base import Event
from backtape.events.errors import InputError, did_you_mean
from backtape.events.rules import require_later_format
from backtape.events.run import Decision, DecisionFailed, FeaturesRead, FeatureValue, Plotted, Point

ALL_SYMBOLS = "*"  # in the log, for a column that all of a panel share


class Jottings:
    """What the decision at one tick read and plotted. The next tick's first call clears it, so a silent one is free."""

    def __init__(self) -> None:
        self.at = -1
        self.read: dict[tuple[str, str], Any] = {}
        self.points: dict[tuple[str, str | None], Point] = {}
        self.logs_holds = False  # whether a decision that only read features gets an event

    def of(self, at: int) -> "Jottings":
        if at != self.at:
            self.at, self.read, self.points = at, {}, {}
        return self

    def restore(self, event: Plotted | Decision | DecisionFailed) -> None:
        self.of(event.at)
        if isinstance(event, Plotted):
            self.points = {(point.name, point.symbol): point for point in event.points}
        else:
            self.read = {(symbol, name): value for symbol, own in event.features.items() for name, value in own.items()}

    def added_to(self, events: list[Event], at: int) -> list[Event]:
        """`events` are those of the decision at that tick, which a silent hold lacks."""
        if at != self.at:
            return events
        if self.read and events:
            events = [replace(events[0], features=self.features(at)), *events[1:]]
        elif self.read and self.logs_holds:
            events = [Decision(at=at, features=self.features(at))]
        return events

    def plotted(self, at: int) -> Plotted | None:
        """Sorted, like the features, since an agent's threads may race to add them."""
        if at != self.at or not self.points:
            return None
        return Plotted(
            at=at, points=tuple(sorted(self.points.values(), key=lambda each: (each.name, each.symbol or "")))
        )

    def features(self, at: int) -> FeaturesRead:
        by_symbol: FeaturesRead = {}
        for (symbol, name), value in sorted(self.of(at).read.items()):
            by_symbol.setdefault(symbol, {})[name] = _logged(value)
        return by_symbol


class StoredFiles:
    """The files of `agent.files`. A features method that takes a second argument is handed this."""

    def __init__(self, files: Mapping[str, bytes]) -> None:
        self._files = files

    def file(self, name: str) -> bytes:
        """The bytes of one of `agent.files`, as they were when the run was made."""
        base_name = str(name).replace("\\", "/").rpartition("/")[2]
        if base_name not in self._files:
            remedy = did_you_mean(base_name, self._files) if self._files else "List it in agent.files."
            raise InputError(f"The run has no file {base_name!r}. {remedy}")
        return self._files[base_name]


class ResearchCalls(StoredFiles):
    _view: MarketView
    _desk: Desk
    _jottings: Jottings
    _weak_features: ReferenceType[Features] | None

    def _supply(self, features: ReferenceType[Features] | None, files: Mapping[str, bytes]) -> None:
        self._jottings, self._weak_features, self._files = Jottings(), features, files

    def feature(self, name: str, symbol: str | None = None) -> Any:
        """This tick's value of a column from the `@backtape.features` method. A missing number is NaN."""
        view = self._view
        if (features := self._weak_features() if self._weak_features else None) is None:
            require_later_format(self._view.market.format, "ctx.feature")
            raise InputError("The agent has no features. Mark a method of its class with @backtape.features.")
        at = view.at
        table = features.table_at(at)
        if table.is_shared(name):
            if symbol is not None:
                view.named(symbol)
            value, symbol = table.value(name, None, at), ALL_SYMBOLS
        else:
            symbol = view.named(symbol)
            value = table.value(name, symbol, at)
        jottings = self._jottings.of(at)
        jottings.read[str(symbol), str(name)] = value
        if jottings.logs_holds:
            self._desk.busy = True
        return value

    def file(self, name: str) -> bytes:
        """The bytes of one of `agent.files`, as they were when the run was made."""
        require_later_format(self._view.market.format, "ctx.file")
        return super().file(name)

    def plot(self, name: str, value: Any, symbol: str | None = None, pane: str = "price") -> None:
        """Adds this tick's point to a line on the run's chart. None or NaN leaves a gap."""
        require_later_format(self._view.market.format, "ctx.plot")
        if self._desk.supervisor:
            self._desk.supervisor.check()
        if not (isinstance(name, str) and isinstance(pane, str) and name and pane):
            raise TypeError('a line and its pane are named by text, as in ctx.plot("rsi", 70, pane="momentum")')
        if not (value is None or isinstance(value, float | Real | Decimal | np.bool_)):
            raise TypeError(f"the value of {name!r} must be a number or None, not {type(value).__name__}")
        symbol = None if symbol is None else str(self._view.named(symbol))
        points = self._jottings.of(self._view.at).points
        if len(points) >= MAX_ACTIONS:
            raise InputError(f"One decision may plot {MAX_ACTIONS:,} lines. Look for a loop that does not end.")
        number = float(value) if value is not None and isfinite(value) else None
        points[name, symbol] = Point(encodable(name), number, symbol, encodable(pane))
        self._desk.busy = True

    def _note_fields(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        require_later_format(self._view.market.format, "A note with fields")
        try:
            logged: dict[str, Any] = as_json(
                {name: float(each) if isinstance(each, Decimal) else each for name, each in fields.items()}
            )
        except TypeError as error:
            raise TypeError(f"a note's fields must be numbers, text, booleans, lists or dicts: {error}") from None
        return logged


def _logged(value: Any) -> FeatureValue:
    """JSON has neither NaN nor infinity."""
    if isinstance(value, float) and not isfinite(value):
        return None if isnan(value) else "inf" if value > 0 else "-inf"
    logged: FeatureValue = value
    return logged
