"""Starting the embedded server on a store that may be damaged.

When it checks its files, the server cuts each block at the first bad record, in place and without a word. So the blocks
are copied first. One that was cut is put back without that record, and the server is started again. The copy stays in
`bus/salvage/`. A bad record must not be left in place either: it can hide its whole block after the next write.
"""

import os
import secrets
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from backtape.adapters.bus import disk
from backtape.adapters.bus.blocks import cut_in, next_record, subjects_in
from backtape.adapters.bus.layout import STATE_PREFIX
from backtape.adapters.bus.witness import Witness

T = TypeVar("T")

_STREAMS = "bus/store/jetstream/*/streams/*/msgs"
_SPARE_BYTES = 4 << 20  # the copies must leave the server room to start
_MOST_STARTS = 10  # each finds one bad record in a block; after that the rest of the block is let go
_NAMED = 20


def ask_for_check(home: Path) -> bool:
    """Has the next start check every file. Returns whether the server that runs now was started without that."""
    with suppress(OSError):
        (home / "bus" / "check-due").touch()
        return not (home / "bus" / "checked").exists()
    return False


@dataclass
class _Block:
    path: Path
    copy: Path  # as it was found; absent if there was no room
    size: int
    given: bytes | None = None  # what the server was given in its place
    discarded: bytes = b""
    unseen_bytes: int = 0  # discarded with no copy to look at

    @property
    def link(self) -> Path:
        """Shows a cut, and not the removal of a block whose messages were all deleted."""
        return self.copy.with_suffix(".link")

    def watch(self) -> None:
        self.link.unlink(missing_ok=True)
        with suppress(OSError):
            os.link(self.path, self.link)

    def take_out_cut(self, can_mend: bool) -> bool:
        """Whether sound records may have gone with the bad one, so that the server has to start again."""
        seen = self.link if self.link.exists() else self.path
        if not self.copy.exists():
            self.unseen_bytes += max(self.size - seen.stat().st_size, 0) if seen.exists() else 0
            return False
        before = self.content()
        if (bad := cut_in(before, seen.read_bytes() if seen.exists() else before)) is None:
            return False
        end = next_record(before, bad) if can_mend else len(before)
        self.discarded += before[bad:end]
        self.given = before[:bad] + before[end:]
        return end < len(before)

    def content(self) -> bytes:
        return self.copy.read_bytes() if self.given is None else self.given


def guarded_start(home: Path, start: Callable[[], T], stop: Callable[[], object]) -> T:
    folder, ran_out, streams = home / "bus", disk.ran_out(home), _streams_in_doubt(home)
    (folder / "checked").unlink(missing_ok=True)
    if not streams:
        return start()
    witness, kept = Witness((), home), folder / "salvage" / f"{time.strftime('%y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    witness.raise_doubt()
    blocks = {stream: [_copied(path, kept, home) for path in sorted(stream.glob("*.blk"))] for stream in streams}
    copied = [stream for stream in streams if all(block.copy.exists() for block in blocks[stream])]
    due = copied
    for starts in range(1, _MOST_STARTS + 1):
        for stream in due:
            (stream / "index.db").unlink(missing_ok=True)  # with it, the server would check nothing yet
        started = start()  # if this fails, the copies stay
        mendable = copied if starts < _MOST_STARTS else []
        due = list({stream for stream in streams for each in blocks[stream] if each.take_out_cut(stream in mendable)})
        if not due:
            break
        stop()
        for stream in due:
            _put_back(stream, blocks[stream])
        streams = due
    losses = [_settled(block, is_torn_write=ran_out) for listed in blocks.values() for block in listed]
    for leftover in (*kept.glob("*"), kept, kept.parent):
        with suppress(OSError):
            leftover.rmdir()
    witness.raise_doubt(filter(None, losses))
    with suppress(OSError):
        (folder / "check-due").unlink(missing_ok=True)
        (folder / "checked").touch()
    return started


def _streams_in_doubt(home: Path) -> list[Path]:
    """All after an unclean stop, and otherwise those whose files were changed while the server was down."""
    said, stopped_at = disk.log_tail(home), 0
    was_troubled = "inconsistency" in said or "corrupt" in said or (home / "bus" / "check-due").exists()
    if "Server Exiting" in said[-2_000:] and not was_troubled:
        stopped_at = (home / "bus" / "server.log").stat().st_mtime_ns
    streams = home.glob(_STREAMS)
    return [stream for stream in streams if any(file.stat().st_mtime_ns > stopped_at for file in stream.iterdir())]


def _copied(path: Path, kept: Path, home: Path) -> _Block:
    block = _Block(path, kept / path.parents[1].name / path.name, path.stat().st_size)
    with suppress(OSError):
        block.copy.parent.mkdir(parents=True, exist_ok=True)
        block.watch()
        if disk.free_bytes(home) > block.size + _SPARE_BYTES:
            shutil.copyfile(path, block.copy.with_suffix(".new")).replace(block.copy)
    return block


def _put_back(stream: Path, blocks: list[_Block]) -> None:
    """Undoes all that the last start did to the stream, less the bad records."""
    for added in set(stream.glob("*.blk")) - {block.path for block in blocks}:
        added.unlink()
    for block in blocks:
        data = block.content()
        if not (block.path.exists() and block.path.read_bytes() == data):
            with block.path.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        block.watch()


def _settled(block: _Block, is_torn_write: bool) -> str | None:
    """Keeps the copy of a block that lost something, and says what that was."""
    for scrap in (block.link, block.copy.with_suffix(".new"), *([] if block.discarded else [block.copy])):
        scrap.unlink(missing_ok=True)
    lost = len(block.discarded) + block.unseen_bytes
    if not lost or is_torn_write:  # a write that met a full disk was never acknowledged
        return None
    place = f"The file as it was found is kept as {block.copy}" if block.discarded else "There was no room to keep them"
    return f"{lost:,} damaged bytes of {block.path.parents[1].name} were discarded{_about(block.discarded)}. {place}."


def _about(discarded: bytes) -> str:
    """Ticks and code are not named here. Checking the runs finds out whose they were."""
    names = set()
    for subject in subjects_in(discarded):
        _, kind, name, *_ = [*subject.split("."), "", ""]
        if kind in ("run", "control", "feed"):
            names.add(f"{'feed' if kind == 'feed' else 'run'} {name}")
        elif subject.startswith(STATE_PREFIX):
            names.add(f"record {subject.removeprefix(STATE_PREFIX)}")
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return f", about {', '.join(sorted(names)[:_NAMED])}{more}" if names else ""
