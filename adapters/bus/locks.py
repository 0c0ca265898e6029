"""File locks. They are `flock` where there is one, since the supervisor, and older releases, hold the same ones."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

try:
    import fcntl
except ImportError:
    HAS_FLOCK = False
else:
    HAS_FLOCK = True


def is_flocked(path: Path) -> bool:
    if not HAS_FLOCK:
        return False
    with path.open("ab") as file:
        if not _try_flock(file.fileno(), fcntl.LOCK_SH):
            return True
        fcntl.flock(file, fcntl.LOCK_UN)
        return False


@contextmanager
def exclusive(path: Path) -> Iterator[Callable[[], bool]]:
    """Yields a function that tries once to take the lock. Leaving releases it."""
    with (_flock if HAS_FLOCK else _portable_lock)(path) as try_lock:
        yield try_lock


@contextmanager
def _flock(path: Path) -> Iterator[Callable[[], bool]]:
    with path.open("ab") as file:
        try:
            yield lambda: _try_flock(file.fileno(), fcntl.LOCK_EX)
        finally:
            fcntl.flock(file, fcntl.LOCK_UN)  # closing is not enough if another thread has forked


@contextmanager
def _portable_lock(path: Path) -> Iterator[Callable[[], bool]]:
    from filelock import FileLock, Timeout

    lock = FileLock(f"{path}.portable")  # its own file: the weakest kind of lock takes one that exists for held

    def try_lock() -> bool:
        with suppress(Timeout):
            lock.acquire(blocking=False)
        return lock.is_locked

    try:
        yield try_lock
    finally:
        lock.release()


def _try_flock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
