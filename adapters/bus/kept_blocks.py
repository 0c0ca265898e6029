"""Reading the server's block files, without the server. Their checksums are not tested, so check what comes out."""

import re
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from backtape.adapters.bus.layout import CONTENT, RUNS
from backtape.events.digest import Digest, content_name

_RECORD_HEAD = struct.Struct("<IQQH")  # the record's length, its sequence and time, and its subject's length
_HAS_HEADERS = 1 << 31
_CHECKSUM_BYTES = 8
_SUBJECT = re.compile(rb"backtape\.(?:run|control|ticks|blob|part|overflow|feed)\.|\$KV\.BACKTAPE_STATE\.")
_DIGEST = re.compile(rb"Backtape-Digest: ([0-9a-f]{64})")
_SEQ = re.compile(rb'"seq":(\d{1,12})')


class Record(NamedTuple):
    subject: str
    headers: bytes
    payload: bytes


def record_ends(data: bytes, start: int = 0) -> Iterator[int]:
    """Up to the first record whose lengths cannot be right."""
    while start + _RECORD_HEAD.size <= len(data):
        length, _, _, subject_length = _RECORD_HEAD.unpack_from(data, start)
        end = start + (length & ~_HAS_HEADERS)
        if not start + _RECORD_HEAD.size + subject_length + _CHECKSUM_BYTES <= end <= len(data):
            return
        yield (start := end)


def records_in(data: bytes) -> Iterator[Record]:
    """Each is found by its subject, so that one bad length hides no other."""
    for found in _SUBJECT.finditer(data, _RECORD_HEAD.size):
        start = found.start() - _RECORD_HEAD.size
        if (end := next(record_ends(data, start), None)) is None:
            continue
        length, _, _, subject_length = _RECORD_HEAD.unpack_from(data, start)
        body, headers = found.start() + subject_length, b""
        subject = data[found.start() : body].decode(errors="replace")
        if length & _HAS_HEADERS:
            headers = data[body + 4 : body + 4 + int.from_bytes(data[body : body + 4], "little")]
            body += 4 + len(headers)
        if subject_length < 600 and subject.isprintable():
            yield Record(subject, headers, data[body : end - _CHECKSUM_BYTES])


def holds_blocks(folder: Path) -> bool:
    return any(folder.glob("*BACKTAPE_*/*.blk"))


class KeptBlocks:
    """One folder of `bus/salvage/`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._events: dict[str, list[Record]] = defaultdict(list)
        for record in self._records(RUNS):
            if record.subject.startswith("backtape.run."):
                self._events[record.subject.split(".")[2]].append(record)

    def content(self) -> Iterator[tuple[str, bytes]]:
        """The kind and bytes of each piece that has the hash that names it."""
        pieces: dict[tuple[str, ...], dict[str, bytes]] = defaultdict(dict)
        for record in self._records(CONTENT):
            kind, name, *index = [*record.subject.removeprefix("backtape.").removeprefix("part.").split("."), ""]
            pieces[kind, name][index[0].zfill(9) if index else ""] = record.payload
        for (kind, name), parts in pieces.items():
            if content_name(data := b"".join(parts[index] for index in sorted(parts))) == name:
                yield kind, data

    def continued(self, run_id: str, sound: list[bytes], stored: Iterable[tuple[bytes, bytes]]) -> list[bytes]:
        """`sound`, and each next event whose digest fits, from the blocks or the `stored` headers and lines."""
        offered: dict[int, list[tuple[bytes, bytes]]] = defaultdict(list)
        for headers, line in [*stored, *(record[1:] for record in self._events[run_id])]:
            if (seq := _SEQ.search(line)) and (digest := _DIGEST.search(headers)):
                offered[int(seq[1])].append((digest[1], line))
        lines, running = list(sound), Digest(sound)
        while fitting := [line for digest, line in offered[len(lines) + 1] if _fits(running, line, digest)]:
            lines.append(fitting[0])
            running.add(fitting[0])
        return lines

    def _records(self, stream: str) -> Iterator[Record]:
        for block in sorted(self._folder.glob(f"{stream}/*.blk")):
            yield from records_in(block.read_bytes())


def _fits(running: Digest, line: bytes, digest: bytes) -> bool:
    (trial := running.copy()).add(line)
    return trial.hex().encode() == digest
