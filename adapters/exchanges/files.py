"""A downloaded CSV file. It is its own record of progress: whole rows, in time order, each starting with its time."""

import csv
import heapq
import io
import os
import shutil
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from filelock import FileLock, Timeout

from backtape.adapters.home import home_path
from backtape.events.digest import content_name
from backtape.events.errors import ConflictError, InputError
from backtape.events.times import to_ms

Row = Sequence[object]
Span = tuple[int, int]  # from one moment through another
Pages = Callable[[int, int], AsyncIterator[Sequence[Row]]]  # the rows whose times lie from one moment to another


class RowFile:
    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self.path = path
        self._columns = columns
        self._header = _encoded([columns])

    async def fill(self, since: int, until: int, pages: Pages) -> None:
        """Adds what the range has before the file's first row and after its last, so that it never leaves a hole."""
        times = self.times()
        if times and since < times[0]:
            earlier = RowFile(self.path.with_name(f"{self.path.name}.part"), self._columns)
            await earlier.fill(since, times[0] - 1, pages)
            self._prepend(earlier, times[0])
        async for rows in pages(times[-1] + 1 if times else since, until):
            self._append(rows)

    async def mend(self, spans: Sequence[Span], pages: Pages) -> None:
        """Adds the rows that the file lacks within these spans. What came before a failure is kept."""
        known = set(self.times()) if spans else set()
        found: dict[int, bytes] = {}
        try:
            for since, until in spans:
                async for rows in pages(since, until):
                    found |= {at: _encoded([row]) for row in rows if (at := to_ms(str(row[0]))) not in known}
        finally:
            if found:
                own = zip(sorted(known), self._lines(), strict=True)
                self._replace(line for _, line in heapq.merge(own, sorted(found.items())))

    def rows(self) -> list[list[str]]:
        return list(csv.reader(line.decode() for line in self._lines()))

    def rewrite(self, rows: Sequence[Row]) -> None:
        self._replace([_encoded(rows)])

    def _lines(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            file.readline()
            yield from file

    def _replace(self, lines: Iterable[bytes]) -> None:
        """In one step, so that a crash leaves the old file or the new one."""
        new = self.path.with_name(f"{self.path.name}.new")
        with new.open("wb") as file:
            file.writelines(chain([self._header], lines))
            file.flush()
            os.fsync(file.fileno())
        new.replace(self.path)

    def times(self) -> list[int]:
        """Of every row. A row that a crash cut short is removed first."""
        if not self.path.exists():
            return []
        times: list[int] = []
        with self.path.open("r+b") as file:
            header = file.readline(len(self._header) + 1)
            if not self._header.startswith(header.rstrip(b"\r\n")):
                raise self._foreign("its header differs")
            whole_bytes = len(header) if header.endswith(b"\n") else 0
            for number, line in enumerate(file, start=2):
                if line.endswith(b"\n"):
                    times.append(self._time_in(line, number, after=times[-1] if times else -1))
                    whole_bytes += len(line)
            if whole_bytes < file.tell():
                file.truncate(whole_bytes)
        return times

    def _time_in(self, line: bytes, number: int, after: int) -> int:
        try:
            at = to_ms(line.partition(b",")[0].decode())
        except ValueError:
            raise self._foreign(f"line {number} does not start with a time") from None
        if at <= after:
            raise self._foreign(f"line {number} is out of order")
        return at

    def _append(self, rows: Sequence[Row]) -> None:
        if rows:
            with self.path.open("ab") as file:
                file.write((b"" if file.tell() else self._header) + _encoded(rows))
                file.flush()
                os.fsync(file.fileno())

    def _prepend(self, earlier: "RowFile", first_at: int) -> None:
        if count := sum(at < first_at for at in earlier.times()):
            with earlier.path.open("r+b") as joined, self.path.open("rb") as own:
                for _ in range(count + 1):  # any rows beyond these are from a join that was interrupted
                    joined.readline()
                joined.truncate(joined.tell())
                own.readline()
                shutil.copyfileobj(own, joined)
                joined.flush()
                os.fsync(joined.fileno())
            earlier.path.replace(self.path)
        earlier.path.unlink(missing_ok=True)

    def _foreign(self, cause: str) -> InputError:
        return InputError(
            f"{self.path} is not as a download left it ({cause}), so it was not touched. "
            "Move it away, or download to another folder."
        )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Keeps a second download out of the file, and explains what the file system refuses."""
    lock = FileLock(home_path() / "downloads" / f"{content_name(os.fsencode(path.resolve()))}.lock", timeout=0)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with lock:
            yield
    except Timeout:
        raise ConflictError(f"Another download is writing {path}. Wait for it to end.") from None
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Mend that, or choose another folder."
        ) from None


def _encoded(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
