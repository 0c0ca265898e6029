"""Workers as detached processes on this machine."""

import os
import secrets
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from backtape.adapters.home import home_path
from backtape.adapters.launchers.port import ID_ON_STDIN, WORKER_ID_SETTING, Launch, LaunchError, Started
from backtape.adapters.processes import DETACHED, is_gone, process_name, this_host

_PATH_SETTINGS = tuple(f"BACKTAPE_NATS_{name}" for name in ("CREDS", "CA", "CERT", "KEY", "SERVER"))
_LOGS_KEPT_S = 7 * 86_400
_TAIL_BYTES = 500


class _Recruit:
    """A process that imports what a worker needs, and is one only once it has been told its id."""

    def __init__(self) -> None:
        self._log_path = _log_path(f"unnamed-{secrets.token_hex(4)}")
        with self._log_path.open("ab") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "backtape", "worker"],
                cwd=self._log_path.parent,  # it serves later submitters too, so it must not read this one's files
                env=_environment(),
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                **DETACHED,
            )
        self._name = process_name(self._process.pid)
        self._mark = _folder() / f"{self._process.pid}-{self._name[2]}.pid"
        self._mark.touch()

    def enlist(self, worker_id: str) -> Started:
        with suppress(PermissionError):  # Windows renames no file that is open
            self._log_path.rename(_log_path(worker_id))
        assert self._process.stdin is not None
        with suppress(OSError), self._process.stdin as pipe:  # if it has died, its log will say why
            pipe.write(f"{worker_id}\n".encode())
        threading.Thread(target=self._process.wait, name="worker-reaper", daemon=True).start()
        return Started(process=self._name)

    def discharge(self) -> None:
        with self._process:
            self._process.kill()
        for path in (self._log_path, self._mark):
            with suppress(OSError):
                path.unlink()


_standing_by: list[_Recruit] = []


@contextmanager
def standing_by(count: int) -> Iterator[None]:
    """From zero workers, lets so many start up while the caller reads its data. Those not needed are ended."""
    recruits: list[_Recruit] = []
    try:
        with suppress(OSError):  # starting one in earnest will say what is wrong
            if not _count_live_workers():
                recruits.extend(_Recruit() for _ in range(count))
        _standing_by.extend(recruits)
        yield
    finally:
        for recruit in recruits:
            with suppress(ValueError):
                _standing_by.remove(recruit)
                recruit.discharge()


class LocalLauncher:
    name = "local"

    async def start(self, launch: Launch) -> Started:
        try:
            _remove_old_logs()
            try:
                recruit = _standing_by.pop()
            except IndexError:
                recruit = _Recruit()
            return recruit.enlist(launch.worker_id)
        except OSError as error:
            raise LaunchError(f"A worker process could not be started: {error}.") from None

    async def failures(self, awaited: Mapping[str, Started]) -> dict[str, str]:
        ended = [worker_id for worker_id, started in awaited.items() if started.process and is_gone(*started.process)]
        return {worker_id: _last_words(_log_path(worker_id)) for worker_id in ended}

    async def destroy(self, machine: str) -> bool:
        return False


def _folder() -> Path:
    (folder := home_path() / "workers").mkdir(mode=0o700, exist_ok=True)
    return folder


def _log_path(worker_id: str) -> Path:
    return _folder() / f"{worker_id}.log"


def _count_live_workers() -> int:
    """Without asking the bus, by the empty file that names each. Those of the dead are cleared away."""
    alive = 0
    for mark in _folder().glob("*-*.pid"):
        with suppress(ValueError):
            pid, started_at = map(int, mark.stem.split("-"))
            if is_gone(this_host(), pid, started_at):
                mark.unlink(missing_ok=True)
            else:
                alive += 1
    return alive


def _environment() -> dict[str, str]:
    """This process's own, which is how the bus's URL and model keys reach the worker."""
    paths = {name: os.path.abspath(os.path.expanduser(os.environ[name])) for name in _PATH_SETTINGS if os.getenv(name)}
    if search_path := os.environ.get("PYTHONPATH"):
        paths["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, search_path.split(os.pathsep)))
    return {**os.environ, **paths, "BACKTAPE_HOME": str(home_path()), WORKER_ID_SETTING: ID_ON_STDIN}


def _last_words(log_path: Path) -> str:
    lines: list[str] = []
    with suppress(OSError):
        lines = log_path.read_bytes()[-_TAIL_BYTES:].decode(errors="replace").strip().splitlines()
    said = f', saying "{lines[-1]}"' if lines else ""
    return f"A worker ended as it started{said}. The workers' logs are in {log_path.parent}."


def _remove_old_logs() -> None:
    for path in _folder().glob("*.log"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _LOGS_KEPT_S:
                path.unlink()
