"""What this machine last saw of a store, kept outside it: a server that has lost messages does not know that it has.

The file is only evidence. If it cannot be read or written, the store counts as new to this machine.
"""

import os
import secrets
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from backtape.adapters.bus.jetstream import Json
from backtape.adapters.bus.layout import stream_id
from backtape.adapters.bus.settings import address_of
from backtape.adapters.home import home_path
from backtape.events.digest import content_name
from backtape.events.errors import InputError


class Doubt(msgspec.Struct):
    """Why the store is due for a check."""

    thorough: bool = False  # every byte is to be read
    losses: list[str] = []  # those that are known already, in sentences


class _Seen(msgspec.Struct):
    epoch: str = ""
    stream_ids: dict[str, str] = {}
    marks: dict[str, int] = {}  # the highest sequence of each stream
    doubt: Doubt | None = None


class Witness:
    def __init__(self, urls: Sequence[str], home: Path | None = None) -> None:
        self.marks: dict[str, int] = {}
        self._name = content_name(" ".join(sorted(map(address_of, urls))).encode())[:16] if urls else "embedded"
        self._epoch = ""
        self._before = _Seen()
        self._path: Path | None = None
        with suppress(InputError):  # a client of a team's bus may have no home that it can write to
            self._path = (home or home_path()) / "seen" / f"{self._name}.json"

    def look_back(self) -> None:
        """Call it before asking the server, or another process's later write would look like a loss."""
        self._before = self._read()
        if self._before.epoch == self._epoch:
            self._before.marks = _highest(self._before.marks, self.marks)

    def compare(self, epoch: str, infos: dict[str, Json]) -> None:
        before, ids = self._before, {name: stream_id(info) for name, info in infos.items()}
        ends = {name: int(info["state"]["last_seq"]) for name, info in infos.items()}
        self._epoch = epoch
        self.marks.update(ends)
        is_same_store = any(before.stream_ids.get(name) == each for name, each in ids.items())
        # A leader that was cut off answers with an old end for a while, and replicas keep theirs anyway.
        alone = {name for name, info in infos.items() if info["config"]["num_replicas"] == 1}
        losses = [
            f"{name} ends at message {ends[name]:,}, and had reached {mark:,}."
            for name, mark in before.marks.items()
            if is_same_store and name in alone and ends[name] < mark
        ]
        if before.epoch == epoch and not losses:
            return
        now = self._read()
        if now.epoch == epoch != before.epoch:
            return  # another process has just compared the same
        is_new_epoch = before.epoch != epoch and any(ends.values())
        doubt = _joined(now.doubt, bool(losses), losses) if losses or is_new_epoch else now.doubt
        self._write(_Seen(epoch, ids, ends, doubt))

    def save_marks(self) -> None:
        seen = self._read()
        if seen.epoch == self._epoch and (marks := _highest(seen.marks, self.marks)) != seen.marks:
            self._write(msgspec.structs.replace(seen, marks=marks))

    def raise_doubt(self, losses: Iterable[str] = ()) -> None:
        seen = self._read()
        self._write(msgspec.structs.replace(seen, doubt=_joined(seen.doubt, True, losses)))

    def doubt(self) -> Doubt | None:
        return self._read().doubt

    def settle(self, doubt: Doubt) -> bool:
        """Whether it was still open, so that of several commands only one tells the user."""
        seen = self._read()
        if seen.doubt == doubt:
            self._write(msgspec.structs.replace(seen, doubt=None))
        return seen.doubt is not None

    def _read(self) -> _Seen:
        with suppress(OSError, ValueError):
            if self._path:
                return msgspec.json.decode(self._path.read_bytes(), type=_Seen)
        return _Seen()

    def _write(self, seen: _Seen) -> None:
        if self._path is None:
            return
        draft = self._path.with_suffix(f".{secrets.token_hex(4)}")
        with suppress(OSError):
            try:
                self._path.parent.mkdir(exist_ok=True)
                draft.write_bytes(msgspec.json.encode(seen))
                os.replace(draft, self._path)
            finally:
                draft.unlink(missing_ok=True)


def _highest(one: dict[str, int], other: dict[str, int]) -> dict[str, int]:
    return {name: max(one.get(name, 0), other.get(name, 0)) for name in one | other}


def _joined(doubt: Doubt | None, thorough: bool, losses: Iterable[str]) -> Doubt:
    doubt = doubt or Doubt()
    return Doubt(doubt.thorough or thorough, list(dict.fromkeys([*doubt.losses, *losses])))
