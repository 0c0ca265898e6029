"""Workers as Fly Machines that destroy themselves when they exit.

No secret is sent: a machine gets the bus's URL and the model keys from its Fly app's secrets.
"""

import asyncio
import os
import re
import threading
import time
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

import httpx

from backtape.adapters.launchers.port import IMAGE_SETTING, WORKER_ID_SETTING, Launch, LaunchError, Started

LIVE_STATES = ("creating", "created", "starting", "started", "restarting")
_API_URL = "https://api.machines.dev"
_APP_NAME = re.compile(r"[a-z0-9][a-z0-9-]{0,62}")
_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_PASSED_ON = ("IDLE_EXIT", "HEARTBEAT", "STALE_AFTER", "MAX_WORKERS", "BUS_PATIENCE", "LOG")
_ROLE = ("backtape_role", "worker")
_ATTEMPTS = 4
_LONGEST_PAUSE_S = 10.0
_TIMEOUT_S = 30.0


class Pacer:
    """Fly allows one request a second for each action, in bursts of three."""

    def __init__(self, interval_s: float = 1.0, burst: int = 3) -> None:
        self.interval_s = interval_s
        self._burst = burst
        self._clear_at: dict[str, float] = {}
        self._lock = threading.Lock()

    def delay_s(self, action: str, now: float) -> float:
        """Books a request, and says how long it has to wait."""
        with self._lock:
            self._clear_at[action] = clear_at = max(self._clear_at.get(action, now), now) + self.interval_s
        return max(0.0, clear_at - now - self._burst * self.interval_s)


pacer = Pacer()  # one for the process, since the limit outlasts any launcher


class FlyLauncher:
    name = "fly"

    def __init__(self) -> None:
        self._app, self._token = _required("BACKTAPE_FLY_APP"), _required("FLY_API_TOKEN")
        if not _APP_NAME.fullmatch(self._app):
            raise LaunchError(f"BACKTAPE_FLY_APP is {self._app!r}. A Fly app's name has a-z, 0-9 and '-'.")
        if not (self._token.isascii() and self._token.isprintable()):
            raise LaunchError("FLY_API_TOKEN has characters that no token has. Copy it again, as one line.")
        if not os.environ.get("BACKTAPE_NATS_URL"):
            raise LaunchError("Fly machines cannot reach the embedded bus. Set BACKTAPE_NATS_URL to a team's server.")
        self._url = f"{_api_url()}/v1/apps/{self._app}/machines"

    async def start(self, launch: Launch) -> Started:
        if launch.image is None:
            raise LaunchError("No worker image is pinned. Pin one with `backtape image IMAGE`.")
        passed_on = {name: os.environ[name] for short in _PASSED_ON if os.getenv(name := f"BACKTAPE_{short}")}
        config = {
            "image": launch.image,
            # It gets no Fly token, which any agent could read, so it starts no machines itself.
            "env": passed_on
            | {WORKER_ID_SETTING: launch.worker_id, IMAGE_SETTING: launch.image, "BACKTAPE_LAUNCHER": "none"},
            "metadata": dict([_ROLE, ("backtape_worker", launch.worker_id)]),
            "guest": {
                "cpu_kind": os.environ.get("BACKTAPE_FLY_CPU_KIND") or "performance",
                "cpus": _whole_number("BACKTAPE_FLY_CPUS", 1),
                "memory_mb": _whole_number("BACKTAPE_FLY_MEMORY_MB", 2048),
            },
            "auto_destroy": True,
            "restart": {"policy": "on-failure", "max_retries": 3},
            "stop_config": {"signal": "SIGTERM", "timeout": "30s"},
        }
        region = {"region": os.environ["BACKTAPE_FLY_REGION"]} if os.getenv("BACKTAPE_FLY_REGION") else {}
        machine = await self._request("POST", json={"name": f"backtape-{launch.worker_id}", "config": config} | region)
        if not isinstance(machine, dict) or not isinstance(machine.get("id"), str):
            raise LaunchError("Fly's answer to creating a machine names none. Check BACKTAPE_FLY_API_URL.")
        return Started(machine=machine["id"])

    async def failures(self, awaited: Mapping[str, Started]) -> dict[str, str]:
        machines = await self._request("GET", params={f"metadata.{_ROLE[0]}": _ROLE[1]})
        if not isinstance(machines, list) or not all(isinstance(machine, dict) for machine in machines):
            raise LaunchError("Fly's list of machines cannot be read. Check BACKTAPE_FLY_API_URL.")
        live = {machine.get("id") for machine in machines if machine.get("state") in LIVE_STATES}
        reason = (
            f"A Fly machine ended before it joined the pool. See `fly logs -a {self._app}`, and check that the app's "
            "secrets hold a BACKTAPE_NATS_URL that leads to this bus."
        )
        return {worker_id: reason for worker_id, started in awaited.items() if started.machine not in live}

    async def _request(self, method: str, **arguments: Any) -> Any:
        """Only a refusal for haste is repeated: after any other failure, the machine may exist."""
        authorization = self._token if self._token.startswith("FlyV1 ") else f"Bearer {self._token}"
        async with httpx.AsyncClient(headers={"Authorization": authorization}, timeout=_TIMEOUT_S) as client:
            for attempt in range(1, _ATTEMPTS + 1):
                await asyncio.sleep(pacer.delay_s(f"{method} {self._url}", time.monotonic()))
                try:
                    response = await client.request(method, self._url, **arguments)
                except httpx.HTTPError as error:
                    host = urlsplit(self._url).hostname
                    raise LaunchError(f"Fly's API at {host} did not answer ({type(error).__name__}).") from None
                if response.status_code != 429 or attempt == _ATTEMPTS:
                    break
                asked = response.headers.get("retry-after", "")
                await asyncio.sleep(
                    min(int(asked) if asked.isdecimal() else attempt * pacer.interval_s, _LONGEST_PAUSE_S)
                )
        if not response.is_success:
            raise LaunchError(self._explain(response))
        return _document(response)

    def _explain(self, response: httpx.Response) -> str:
        body = _document(response)
        fields = body if isinstance(body, dict) else {}
        said = " ".join(str(fields.get("error") or response.text).replace(self._token, "***").split())[:200]
        if fields.get("status") == "insufficient_capacity":
            remedy = "The region has no room: wait, or change BACKTAPE_FLY_REGION."
        elif response.status_code in (401, 403):
            remedy = f"FLY_API_TOKEN must cover the app {self._app}: a deploy token covers only its own app."
        elif response.status_code == 404:
            remedy = "Check BACKTAPE_FLY_APP, and that the app exists."
        elif response.status_code == 429 or response.is_server_error:
            remedy = "The next submit or wait tries again."
        else:
            remedy = "Check the pinned image and the BACKTAPE_FLY_* settings."
        return f"Fly answered {response.status_code} ({said or response.reason_phrase}). {remedy}"


def _document(response: httpx.Response) -> Any:
    try:
        return response.json()
    except ValueError:
        return None


def _required(name: str) -> str:
    if not (value := os.environ.get(name, "").strip()):
        raise LaunchError(f"BACKTAPE_LAUNCHER is fly, but {name} is not set. See docs/workers.md.")
    return value


def _whole_number(name: str, default: int) -> int:
    text = os.environ.get(name, "").strip() or str(default)
    if not re.fullmatch(r"[1-9][0-9]{0,8}", text):
        raise LaunchError(f"{name} is {text!r}. Use a whole number above zero.")
    return int(text)


def _api_url() -> str:
    url = os.environ.get("BACKTAPE_FLY_API_URL", "").strip().rstrip("/") or _API_URL
    try:
        parts = httpx.URL(url)
    except httpx.InvalidURL:
        parts = httpx.URL()
    is_private = parts.host in _LOOPBACK or parts.host.endswith(".internal")
    if not (parts.host and (parts.scheme == "https" or (parts.scheme == "http" and is_private))):
        raise LaunchError("BACKTAPE_FLY_API_URL must be an https URL, or an http one on loopback or under .internal.")
    return url
