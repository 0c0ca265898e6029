"""Naming a process so that another can tell whether it has died."""

import os
import socket
import sys
import time
from functools import cache

import psutil

_START_TOLERANCE_MS = 1_000


def now_ms() -> int:
    return time.time_ns() // 1_000_000


@cache
def this_host() -> str:
    """Containers can share a host name without sharing pids, so the pid namespace is part of the name."""
    try:
        return f"{socket.gethostname()}/{os.stat('/proc/self/ns/pid').st_ino}"
    except OSError:
        return socket.gethostname()


def this_process() -> tuple[str, int, int]:
    return process_name(os.getpid())


def process_name(pid: int) -> tuple[str, int, int]:
    """The host, the pid and a start time in ms, which is only meant to be handed back to `is_gone`."""
    return this_host(), pid, _started_at(psutil.Process(pid))


def is_gone(host: str, pid: int, started_at: int) -> bool:
    """True only if the process ran on this host and has certainly ended."""
    if host != this_host():
        return False
    try:
        process = psutil.Process(pid)
        return process.status() == psutil.STATUS_ZOMBIE or abs(_started_at(process) - started_at) > _START_TOLERANCE_MS
    except (psutil.NoSuchProcess, ValueError):
        return True
    except psutil.AccessDenied:
        return False


def _started_at(process: psutil.Process) -> int:
    # Linux derives the start from the boot time, which moves when the clock is set. Count from the boot there.
    origin = psutil.boot_time() if sys.platform == "linux" else 0.0
    return round((process.create_time() - origin) * 1_000)
