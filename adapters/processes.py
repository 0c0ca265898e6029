"""Naming a process so that another can tell whether it has died, and starting and ending one on any system."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from typing import Any

import psutil

_START_TOLERANCE_MS = 1_000

# Arguments of `subprocess.Popen` for a process that outlives its terminal, and gets no Ctrl-C from it.
if sys.platform == "win32":
    DETACHED: dict[str, Any] = {"creationflags": subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP}
else:
    DETACHED: dict[str, Any] = {"start_new_session": True}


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


def kill_with_descendants(pid: int, is_running: bool) -> None:
    """Of a child that leads a process group. Those that left the group can be found only while it `is_running`."""
    with suppress(psutil.Error):
        for descendant in psutil.Process(pid).children(recursive=True) if is_running else ():
            with suppress(psutil.Error):
                descendant.kill()
    if hasattr(os, "killpg") and hasattr(signal, "SIGKILL"):
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def _started_at(process: psutil.Process) -> int:
    # Linux derives the start from the boot time, which moves when the clock is set. Count from the boot there.
    origin = psutil.boot_time() if sys.platform == "linux" else 0.0
    return round((process.create_time() - origin) * 1_000)
