"""Keeping the bytes that the embedded server discards when it starts.

After an unclean stop it cuts each block file at its first bad record, in place and without a word. So the blocks are
copied first, and the copy of any that was cut stays in `bus/salvage/`.
"""

import shutil
import struct
import time
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from backtape.adapters.bus import disk
from backtape.adapters.bus.witness import Witness

_BLOCKS = "bus/store/jetstream/*/streams/*/msgs/*.blk"
_RECORD_HEAD = struct.Struct("<IQQH")  # the record's length, its sequence and time, and its subject's length
_HAS_HEADERS = 1 << 31
_CHECKSUM_BYTES = 8
_SPARE_BYTES = 4 << 20  # the copies must leave the server room to start


@contextmanager
def guarding_store(home: Path) -> Iterator[None]:
    """Wraps the server's start."""
    ran_out, suspects = disk.ran_out(home), _suspects(home)
    pending = home / "bus" / "salvage" / "pending"
    if not suspects and not pending.exists():
        yield
        return
    witness = Witness((), home)
    witness.raise_doubt()
    sizes = {block: block.stat().st_size for block in suspects}
    torn = {block for block in suspects if not _is_framed(block.read_bytes())}
    for block in sorted(suspects, key=lambda block: block not in torn):
        _copy(block, pending / _name_of(block), home)
    for block in torn:
        # With its index the server would cut the block later, at the first read, and then leave consumers stranded.
        block.with_name("index.db").unlink(missing_ok=True)
    yield  # if the start fails, the copies stay for the next
    streams = next(home.glob("bus/store/jetstream/*/streams"), home)
    sizes |= {streams / copy.parent.name / "msgs" / copy.name: copy.stat().st_size for copy in pending.glob("*/*.blk")}
    kept, losses = pending.with_name(time.strftime("%Y%m%d-%H%M%S", time.gmtime())), []
    for block, size in sorted(sizes.items()):
        copy = pending / _name_of(block)
        if not (lost := _lost_bytes(block, copy, size)):
            continue
        where = "There was no room to keep them."
        if copy.exists():
            (kept / _name_of(block)).parent.mkdir(parents=True, exist_ok=True)
            where = f"The whole block is kept as {copy.replace(kept / _name_of(block))}."
        if not (ran_out and block in torn):  # a write that met a full disk was never acknowledged
            losses.append(f"The server discarded {lost:,} bytes of {block.parents[1].name} as it started. {where}")
    witness.raise_doubt(losses)
    shutil.rmtree(pending, ignore_errors=True)


def _suspects(home: Path) -> list[Path]:
    """Every block after an unclean stop, and otherwise those that were changed while the server was down."""
    stopped_at = 0
    if "Server Exiting" in disk.log_tail(home)[-2_000:]:
        stopped_at = (home / "bus" / "server.log").stat().st_mtime_ns
    return [block for block in home.glob(_BLOCKS) if block.stat().st_mtime_ns > stopped_at]


def _name_of(block: Path) -> Path:
    return Path(block.parents[1].name, block.name)


def _copy(block: Path, copy: Path, home: Path) -> None:
    """A copy from a start that was interrupted is older than any cut, so it stays."""
    if copy.exists() or disk.free_bytes(home) < block.stat().st_size + _SPARE_BYTES:
        return
    with suppress(OSError):
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(block, copy.with_suffix(".new")).replace(copy)


def _lost_bytes(block: Path, copy: Path, size: int) -> int:
    """The server also removes a block that holds nothing but deleted messages, and may add to one that it has cut."""
    if not copy.exists():
        return max(size - block.stat().st_size, 0) if block.exists() else 0
    before = copy.read_bytes()
    if not block.exists():
        return size if not _is_framed(before) or any(subject for _, subject, _, _ in records_in(before)) else 0
    after = block.read_bytes()
    if after.startswith(before):
        return 0
    starts = [0, *(end for _, end in _spans(before))]
    kept = bisect_left(starts, True, key=lambda start: not after.startswith(before[:start]))
    return size - starts[kept - 1]


def _spans(data: bytes, start: int = 0) -> Iterator[tuple[int, int]]:
    """Where each record begins and ends, up to the first whose lengths cannot be right."""
    while start + _RECORD_HEAD.size <= len(data):
        length, _, _, subject_length = _RECORD_HEAD.unpack_from(data, start)
        end = start + (length & ~_HAS_HEADERS)
        if not start + _RECORD_HEAD.size + subject_length + _CHECKSUM_BYTES <= end <= len(data):
            return
        yield start, end
        start = end


def _is_framed(data: bytes) -> bool:
    return max((end for _, end in _spans(data)), default=0) == len(data)


def records_in(data: bytes) -> Iterator[tuple[int, bytes, bytes, bytes]]:
    """The sequence, subject, headers and payload of a block's records. Their checksums are not tested."""
    for start, end in _spans(data):
        length, seq, _, subject_length = _RECORD_HEAD.unpack_from(data, start)
        body = start + _RECORD_HEAD.size + subject_length
        subject, headers = data[body - subject_length : body], b""
        if length & _HAS_HEADERS:
            headers = data[body + 4 : body + 4 + int.from_bytes(data[body : body + 4], "little")]
            body += 4 + len(headers)
        yield seq, subject, headers, data[body : end - _CHECKSUM_BYTES]
