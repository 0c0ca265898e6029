"""The disk under the embedded server. Removing a run takes room before it gives any, so some is kept back."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from backtape.events.errors import StoreFullError

_MB = 1 << 20
_RESERVE_BYTES = (2 * _MB, 64 * _MB)
_RESERVE_SHARE = 1 / 8  # of the store: a purge writes 30 bytes for each event of 400
_START_BYTES = 128 << 10  # what a server needs to start at all
_LOG_TAIL_BYTES = 64 << 10


def log_tail(home: Path) -> str:
    """Of the server's log since its last start."""
    with suppress(OSError), (home / "bus" / "server.log").open("rb") as log:
        log.seek(max(log.seek(0, os.SEEK_END) - _LOG_TAIL_BYTES, 0))
        return log.read().decode(errors="replace")
    return ""


def ran_out(home: Path) -> bool:
    """Whether the server has met a full disk since it started. It may have had no room to log that."""
    said = log_tail(home).lower()
    causes = ("no space left", "not enough space", "quota exceeded", "out of file resources")
    return any(cause in said for cause in causes) or free_bytes(home) < _START_BYTES // 4


def free_bytes(home: Path) -> int:
    try:
        return shutil.disk_usage(home).free
    except OSError:
        return _RESERVE_BYTES[1]  # unknown, so not to be blamed


def full_error(home: Path) -> StoreFullError:
    return StoreFullError(
        f"The disk that holds {home} is full ({free_bytes(home) / _MB:,.1f} MB free). What was committed is safe. "
        "Free some space, or remove runs with `backtape rm` and then `backtape reclaim`, and try again."
    )


def keep_reserve(home: Path) -> None:
    """Fills the reserve if there is room to spare, and draws on it if the server could not start otherwise."""
    path, (least, most) = home / "bus" / "reserve", _RESERVE_BYTES
    with suppress(OSError), path.open("ab") as file:
        held, free = path.stat().st_size, free_bytes(home)
        stored = sum(block.stat().st_size for block in home.glob("bus/store/jetstream/*/streams/*/msgs/*.blk"))
        lacking = min(max(int(stored * _RESERVE_SHARE), least), most) - held
        if free < _START_BYTES and held > least // 2:
            file.truncate(held - _START_BYTES)
        elif 0 < lacking < free // 2:
            file.write(os.urandom(lacking))  # zeros would take no room on a filesystem that compresses


def release_reserve(home: Path) -> bool:
    """Whether there was one."""
    path = home / "bus" / "reserve"
    with suppress(OSError):
        held = path.stat().st_size
        path.unlink()
        return held > 0
    return False
