"""A backup as files. Each is gzip, is checked whenever it is read, and takes its place only once it is on the disk.

runs/<run id>.<creation>.gz   a line of JSON with the run's state, and then its events
ticks/<sha256>.gz, blob/<sha256>.gz
records.gz, feeds.gz          a line of JSON each
"""

import gzip
import zlib
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import IO, TypeVar

import msgspec
from msgspec import Struct

from backtape.adapters.archive import replacing
from backtape.adapters.home import home_path
from backtape.events.base import STORE_VERSION
from backtape.events.codec import stated_format
from backtape.events.control import REBUILT_LABEL, RunState
from backtape.events.digest import Digest, content_name
from backtape.events.errors import DamageError, InputError
from backtape.events.provenance import provenance_of

T = TypeVar("T")
Names = dict[str, list[str]]  # of content, by its kind

KINDS = ("ticks", "blob")
_LOCK = "backtape-backup.lock"


class RunCopy(Struct, frozen=True, kw_only=True):
    format: int = STORE_VERSION
    state: RunState
    events: int
    digest: str
    content: Names


class RecordCopy(Struct, frozen=True):
    key: str
    value: bytes
    written_at: int


class RecordsCopy(Struct, frozen=True, kw_only=True):
    format: int = STORE_VERSION
    records: list[RecordCopy]
    content: Names


class FeedMessage(Struct, frozen=True):
    feed: str
    payload: bytes


class BackupFolder:
    def __init__(self, path: Path | None = None) -> None:
        self.path = path or home_path() / "backup"

    @property
    def exists(self) -> bool:
        return (self.path / _LOCK).exists() or (self.path / "runs").is_dir()

    def create(self) -> None:
        """Owner-only, since it holds code, prompts and the hashes of users' tokens."""
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            (self.path / _LOCK).touch()
            for name in ("runs", *KINDS):
                (self.path / name).mkdir(mode=0o700, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.path}: cannot back up there ({error.strerror}). Name another folder.") from None

    @asynccontextmanager
    async def locked(self) -> AsyncIterator[None]:
        """Hold it from storing content until a copy names it, and while pruning."""
        from filelock import AsyncFileLock  # slow to import, and `cancel` has one second

        async with AsyncFileLock(self.path / _LOCK):
            yield

    def run_files(self, run_id: str = "*") -> list[Path]:
        found = sorted(self.path.glob(f"runs/{run_id}.*.gz"))
        return [file for file in found if run_id in ("*", file.name.partition(".")[0])]  # whatever the disk's case rule

    def run_file(self, state: RunState) -> Path:
        return self.path / "runs" / f"{state.run_id}.{provenance_of(state).creation}.gz"

    def write_run(self, copy: RunCopy, lines: Iterable[bytes]) -> None:
        _write(self.run_file(copy.state), b"\n".join([msgspec.json.encode(copy), *lines, b""]))

    def read_head(self, file: Path) -> RunCopy:
        with _opened(file) as stream:
            return _decoded(file, stream.readline(), RunCopy)

    def read_run(self, file: Path) -> tuple[RunCopy, list[bytes]]:
        with _opened(file) as stream:
            copy, lines = _decoded(file, stream.readline(), RunCopy), stream.read().split(b"\n")[:-1]
        if Digest(lines).hex() != copy.digest:
            raise _damaged(file, "its events do not have their digest")
        return copy, lines

    def has_content(self, kind: str, name: str, check: bool = False) -> bool:
        with suppress(DamageError):
            return self.read_content(kind, name) is not None if check else self._content_file(kind, name).exists()
        return False

    def write_content(self, kind: str, data: bytes) -> None:
        _write(self._content_file(kind, content_name(data)), data)

    def read_content(self, kind: str, name: str) -> bytes:
        with _opened(file := self._content_file(kind, name)) as stream:
            data = stream.read()
        if content_name(data) != name:
            raise _damaged(file, "it does not have the hash that names it")
        return data

    def write_records(self, copy: RecordsCopy) -> None:
        _write(self.path / "records.gz", msgspec.json.encode(copy))

    def read_records(self) -> RecordsCopy:
        if not (file := self.path / "records.gz").exists():
            return RecordsCopy(records=[], content={})
        with _opened(file) as stream:
            return _decoded(file, stream.read(), RecordsCopy)

    def write_feeds(self, messages: list[FeedMessage]) -> None:
        _write(self.path / "feeds.gz", msgspec.json.Encoder().encode_lines(messages))

    def read_feeds(self) -> list[FeedMessage]:
        if not (file := self.path / "feeds.gz").exists():
            return []
        with _opened(file) as stream:
            return [_decoded(file, line, FeedMessage) for line in stream]

    async def prune(self) -> None:
        """Deletes the content that no copy names. While a copy cannot be read, that is unknown, and all stays."""
        if not self.exists:
            return
        with suppress(DamageError, InputError, OSError):
            async with self.locked():
                named = [self.read_records().content, *(self.read_head(file).content for file in self.run_files())]
                for kind in KINDS:
                    in_use = {name for content in named for name in content.get(kind, ())}
                    for file in self.path.glob(f"{kind}/{'[0-9a-f]' * 64}.gz"):
                        if file.stem not in in_use:
                            file.unlink()

    def _content_file(self, kind: str, name: str) -> Path:
        if kind not in KINDS or not name.isalnum():
            raise _damaged(self.path, f"{kind[:20]}/{name[:80]} is not the name of stored content")
        return self.path / kind / f"{name}.gz"


def drop_copy(state: RunState) -> None:
    """From the home's backup folder."""
    with suppress(InputError):
        folder = BackupFolder()
        is_nameless = REBUILT_LABEL in state.labels and not state.creation
        for file in folder.run_files(state.run_id) if is_nameless else [folder.run_file(state)]:
            file.unlink(missing_ok=True)


def _write(file: Path, data: bytes) -> None:
    with replacing(file) as stream:
        stream.write(gzip.compress(data, compresslevel=1, mtime=0))


@contextmanager
def _opened(file: Path) -> Iterator[IO[bytes] | gzip.GzipFile]:
    try:
        with gzip.open(file) as stream:
            yield stream
    except (OSError, EOFError, zlib.error) as error:
        raise _damaged(file, getattr(error, "strerror", None) or str(error)) from None


def _decoded(file: Path, data: bytes, kind: type[T]) -> T:
    if (version := stated_format(data)) > STORE_VERSION:
        raise InputError(f"{file} is in store format {version}, which is newer than this Backtape. Upgrade it.")
    try:
        return msgspec.json.decode(data, type=kind)
    except (ValueError, RecursionError) as error:
        raise _damaged(file, str(error)) from None


def _damaged(file: Path, cause: str) -> DamageError:
    return DamageError(f"The backup's {file} cannot be read: {cause}.")
