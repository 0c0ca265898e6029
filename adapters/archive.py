"""An export as a file: a ZIP archive whose sizes are bounded before any of it is unpacked."""

import os
import secrets
import stat
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from backtape.events.errors import DamageError, InputError

MB = 1_000_000
MAX_PIECE_BYTES = 256 * MB  # a segment, a blob or one event
_ALWAYS_ALLOWED_BYTES = 32 * MB
_MOST_BYTES = 4_000 * MB
_MOST_RATIO = 100  # ticks pack about 4 to 1, and a bomb about 1,000 to 1
_SIGNATURE = b"PK\x03\x04"
# What zipfile raises at bytes that are not as they should be.
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, OverflowError, RuntimeError)


class ArchiveWriter:
    """The same members give the same bytes: there are no times or owners in it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(file, "w")

    def add(self, name: str, data: bytes) -> None:
        member = zipfile.ZipInfo(name)
        member.external_attr = (stat.S_IFREG | 0o644) << 16
        self._zip.writestr(member, data, zipfile.ZIP_DEFLATED)

    def close(self) -> None:
        self._zip.close()


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole and on the disk."""
    partial = path.parent / f".backtape-{secrets.token_hex(6)}.partial"
    try:
        with partial.open("xb") as file:
            try:
                yield file
                file.flush()
                os.fsync(file.fileno())
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({_cause(error)}). Choose another place.") from None


class ArchiveReader:
    """Members are read into memory by name, and never written to disk. zipfile holds each to its declared size."""

    def __init__(self, archive: zipfile.ZipFile, place: str) -> None:
        self.place = place
        self.names = archive.namelist()
        self._zip = archive

    def read(self, name: str) -> bytes:
        with self._opened(name) as member:
            if (size := self._zip.getinfo(name).file_size) > MAX_PIECE_BYTES:
                raise self.damaged(f"{name} is over {MAX_PIECE_BYTES // MB} MB")
            return member.read(size + 1)  # with no count, it unpacks everything before it looks at the declared size

    def lines(self, name: str) -> Iterator[bytes]:
        with self._opened(name) as member:
            while line := member.readline(MAX_PIECE_BYTES):
                if not line.endswith(b"\n"):
                    raise self.damaged(f"{name} has a line that does not end")
                yield line[:-1]

    def damaged(self, cause: str, seq: int | None = None) -> DamageError:
        return _damaged(self.place, cause, seq)

    @contextmanager
    def _opened(self, name: str) -> Iterator[IO[bytes]]:
        try:
            with self._zip.open(name) as member:
                yield member
        except KeyError:
            raise self.damaged(f"it lacks {name[:100]}") from None
        except _UNREADABLE as error:
            raise self.damaged(f"{name} cannot be unpacked ({_cause(error)})") from None


@contextmanager
def open_archive(path: Path, max_mb: float | None = None) -> Iterator[ArchiveReader]:
    """`max_mb` replaces the limit on the unpacked size."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"{path} is not a file. Name one that `backtape export` wrote.")
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({_cause(error)}). Check the path.") from None
    with file:
        if file.read(len(_SIGNATURE)) != _SIGNATURE:
            raise not_an_export(str(path))
        try:
            archive = zipfile.ZipFile(file)
        except _UNREADABLE:
            raise _damaged(str(path), "it is cut short, or its index is broken") from None
        with archive:
            _check_members(archive, str(path), os.fstat(file.fileno()).st_size, max_mb)
            yield ArchiveReader(archive, str(path))


def not_an_export(place: str) -> InputError:
    return InputError(f"{place} is not a Backtape export. Name a file that `backtape export` wrote.")


def _check_members(archive: zipfile.ZipFile, place: str, packed_bytes: int, max_mb: float | None) -> None:
    members = archive.infolist()
    usual_bytes = min(max(packed_bytes * _MOST_RATIO, _ALWAYS_ALLOWED_BYTES), _MOST_BYTES)
    limit_bytes = usual_bytes if max_mb is None else max_mb * MB
    if not (unpacked_bytes := sum(member.file_size for member in members)) <= limit_bytes:
        raise InputError(
            f"{place} would unpack to {unpacked_bytes / MB:,.1f} MB, over the limit of {limit_bytes / MB:,.1f} MB, "
            "so it may be a decompression bomb. If you trust it, raise the limit with --max-mb."
        )
    # zipfile unpacks the other methods without bound, whatever size is declared.
    if any(member.compress_type not in (zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED) for member in members):
        raise _damaged(place, "it is packed by a method that exports do not use")
    if len(set(archive.namelist())) < len(members):
        raise _damaged(place, "it holds two members of one name")


def _damaged(place: str, cause: str, seq: int | None = None) -> DamageError:
    return DamageError(f"{place} is damaged: {cause}. Nothing was imported. Copy or export it again.", seq=seq)


def _cause(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error) or "it ends early").lower()
