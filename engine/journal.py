"""Numbers and encodes events. Over a log that exists already, it checks them against it instead."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from backtape.events.base import Event
from backtape.events.codec import decode_event, encode_event
from backtape.events.errors import BacktapeError
from backtape.events.run import RunEvent
from backtape.events.times import to_iso


class Entry(NamedTuple):
    event: Event
    line: bytes


class DivergenceError(BacktapeError):
    """A re-derived event differs from the recorded one."""

    def __init__(self, recorded: bytes, derived: bytes) -> None:
        self.recorded, self.derived = msgspec.json.decode(recorded), msgspec.json.decode(derived)
        self.seq: int = self.recorded["seq"]
        self.field, was, now = next(differences(self.recorded, self.derived), ("spelling", recorded, derived))
        super().__init__(
            f"Event {self.seq} ({self.recorded['type']} at {to_iso(self.recorded['at'])}) differs in {self.field}: "
            f"the log has {_brief(was)}, and the replay gives {_brief(now)}."
        )


def differences(left: Any, right: Any, path: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Each leaf at which two JSON values differ, with its dotted path. What is absent shows as None."""
    if isinstance(left, dict) and isinstance(right, dict):
        for key in left | right:
            yield from differences(left.get(key), right.get(key), f"{path}.{key}" if path else key)
    elif isinstance(left, list) and isinstance(right, list):
        for index in range(max(len(left), len(right))):
            one, other = (items[index] if index < len(items) else None for items in (left, right))
            yield from differences(one, other, f"{path}[{index}]")
    elif left != right:
        yield path, left, right


def _brief(value: object) -> str:
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 200 else f"{text[:200]}..."


class Journal:
    def __init__(self, recorded: Sequence[bytes] = (), on_match: Callable[[bytes], None] | None = None) -> None:
        self.seq = 0
        self.pending: list[Entry] = []  # new events that nobody has taken yet
        self._recorded = recorded
        self._on_match = on_match

    @property
    def caught_up(self) -> bool:
        return self.seq >= len(self._recorded)

    def upcoming(self) -> RunEvent | None:
        """The recorded event that the next one has to equal."""
        return None if self.caught_up else decode_event(self._recorded[self.seq])

    def ahead(self) -> Iterator[RunEvent]:
        """The recorded events that are yet to be matched."""
        return (decode_event(self._recorded[index]) for index in range(self.seq, len(self._recorded)))

    def emit(self, event: Event) -> None:
        event = replace(event, seq=self.seq + 1)
        line = encode_event(event)
        if self.seq >= len(self._recorded):
            self.pending.append(Entry(event, line))
        elif line != self._recorded[self.seq]:
            raise DivergenceError(self._recorded[self.seq], line)
        elif self._on_match:
            self._on_match(line)
        self.seq += 1

    def take(self) -> list[Entry]:
        entries, self.pending = self.pending, []
        return entries
