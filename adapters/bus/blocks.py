"""The framing of the server's block files. Checksums are left to the server."""

import re
import struct
from bisect import bisect_left
from collections.abc import Iterator
from itertools import islice

_RECORD_HEAD = struct.Struct("<IQQH")  # the record's length, its sequence and time, and its subject's length
_HAS_HEADERS = 1 << 31
_CHECKSUM_BYTES = 8
_CONVINCING_RECORDS = 4
_SUBJECT = re.compile(rb"backtape\.(?:run|control|ticks|blob|part|overflow|feed)\.|\$KV\.BACKTAPE_STATE\.")


def _record_ends(data: bytes, start: int = 0) -> Iterator[int]:
    """Up to the first record whose lengths cannot be right."""
    while start + _RECORD_HEAD.size <= len(data):
        length, _, _, subject_length = _RECORD_HEAD.unpack_from(data, start)
        end = start + (length & ~_HAS_HEADERS)
        if not start + _RECORD_HEAD.size + subject_length + _CHECKSUM_BYTES <= end <= len(data):
            return
        yield (start := end)


def cut_in(before: bytes, after: bytes) -> int | None:
    """Where the first record that is gone began. The server may have added others in its place."""
    if after.startswith(before):
        return None
    starts = [0, *_record_ends(before)]
    return starts[bisect_left(starts, True, key=lambda start: not after.startswith(before[:start])) - 1]


def next_record(data: bytes, bad: int) -> int:
    """Where the record after the one at `bad` begins, or else the end. The bad one's length is not believed."""
    for start in range(bad + _RECORD_HEAD.size, len(data)):
        ends = list(islice(_record_ends(data, start), _CONVINCING_RECORDS))
        if len(ends) == _CONVINCING_RECORDS or ends[-1:] == [len(data)]:
            return start
    return len(data)


def subjects_in(data: bytes) -> Iterator[str]:
    for found in _SUBJECT.finditer(data, _RECORD_HEAD.size):
        length = _RECORD_HEAD.unpack_from(data, found.start() - _RECORD_HEAD.size)[3]
        if (
            length < 600
            and (subject := data[found.start() : found.start() + length].decode(errors="replace")).isprintable()
        ):
            yield subject
