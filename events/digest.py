"""A run's digest is the SHA-256 of its event lines; stored content is named by the SHA-256 of its bytes."""

import hashlib
from collections.abc import Iterable


def content_name(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class Digest:
    """The running digest of a log: each event's JSON, followed by a newline."""

    def __init__(self, lines: Iterable[bytes] = ()) -> None:
        self._hash = hashlib.sha256()
        self.events = 0
        for line in lines:
            self.add(line)

    def add(self, line: bytes) -> None:
        self._hash.update(line + b"\n")
        self.events += 1

    def hex(self) -> str:
        return self._hash.hexdigest()

    def copy(self) -> "Digest":
        twin = Digest()
        twin._hash, twin.events = self._hash.copy(), self.events
        return twin
