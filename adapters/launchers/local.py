"""Workers as detached processes on this machine."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from backtape.adapters.home import home_path
from backtape.adapters.launchers.port import WORKER_ID_SETTING, Launch, LaunchError, Started
from backtape.adapters.processes import is_gone, process_name

_PATH_SETTINGS = ("BACKTAPE_NATS_CREDS", "BACKTAPE_NATS_CA", "BACKTAPE_NATS_CERT", "BACKTAPE_NATS_KEY")
_LOGS_KEPT_S = 7 * 86_400
_TAIL_BYTES = 500


class LocalLauncher:
    name = "local"

    async def start(self, launch: Launch) -> Started:
        try:
            log_path = _log_path(launch.worker_id)
            log_path.parent.mkdir(mode=0o700, exist_ok=True)
            _remove_old_logs(log_path.parent)
            with log_path.open("ab") as log:
                # It serves later submitters too, so it must not read or import from this one's folder.
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "backtape", "worker"],
                    cwd=log_path.parent,
                    env=_environment(launch),
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
        except OSError as error:
            raise LaunchError(f"A worker process could not be started: {error}.") from None
        started = Started(process=process_name(process.pid))
        threading.Thread(target=process.wait, name="worker-reaper", daemon=True).start()
        return started

    async def failures(self, awaited: Mapping[str, Started]) -> dict[str, str]:
        ended = [worker_id for worker_id, started in awaited.items() if started.process and is_gone(*started.process)]
        return {worker_id: _last_words(_log_path(worker_id)) for worker_id in ended}


def _log_path(worker_id: str) -> Path:
    return home_path() / "workers" / f"{worker_id}.log"


def _environment(launch: Launch) -> dict[str, str]:
    """This process's own, which is how the bus's URL and model keys reach the worker."""
    paths = {name: os.path.abspath(os.path.expanduser(os.environ[name])) for name in _PATH_SETTINGS if os.getenv(name)}
    if search_path := os.environ.get("PYTHONPATH"):
        paths["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, search_path.split(os.pathsep)))
    return {**os.environ, **paths, "BACKTAPE_HOME": str(home_path()), WORKER_ID_SETTING: launch.worker_id}


def _last_words(log_path: Path) -> str:
    lines: list[str] = []
    with suppress(OSError):
        lines = log_path.read_bytes()[-_TAIL_BYTES:].decode(errors="replace").strip().splitlines()
    said = f', saying "{lines[-1]}"' if lines else ""
    return f"A worker ended as it started{said}. The workers' logs are in {log_path.parent}."


def _remove_old_logs(folder: Path) -> None:
    for path in folder.glob("*.log"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _LOGS_KEPT_S:
                path.unlink()
