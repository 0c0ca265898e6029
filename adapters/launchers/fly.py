"""Workers as Fly Machines that destroy themselves when they exit.

No secret is sent: a machine gets the bus's URL and the model keys from its Fly app's secrets.
"""

import asyncio
import json
import os
import re
import threading
import time
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

import aiohttp

from backtape.adapters.launchers.port import IMAGE_SETTING, WORKER_ID_SETTING, Launch, LaunchError, Started

LIVE_STATES = ("creating", "created", "starting", "started", "restarting")
_API_URL = "https://api.machines.dev"
_APP_NAME = re.compile(r"[a-z0-9][a-z0-9-]{0,62}")
_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_PASSED_ON = ("IDLE_EXIT", "HEARTBEAT", "STALE_AFTER", "MAX_WORKERS", "BUS_PATIENCE", "LOG")
_PASSED_ON_FOR_CHILDREN = ("KILL_AFTER", "ISOLATION", "PRELOAD")
_LEAST_MB_A_CPU = {"performance": 2048, "shared": 256}
_DEFAULT_MB = 2048
_MB_STEP = 256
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


class _Answer(NamedTuple):
    status: int
    reason: str
    text: str
    retry_after: str

    @property
    def document(self) -> Any:
        try:
            return json.loads(self.text)
        except ValueError:
            return None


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
        names = (f"BACKTAPE_{short}" for short in _PASSED_ON + _PASSED_ON_FOR_CHILDREN)
        passed_on = {name: os.environ[name] for name in names if os.getenv(name)}
        config = {
            "image": launch.image,
            # It gets no Fly token, which any agent could read, so it starts no machines itself.
            "env": passed_on
            | {WORKER_ID_SETTING: launch.worker_id, IMAGE_SETTING: launch.image, "BACKTAPE_LAUNCHER": "none"},
            "metadata": dict([_ROLE, ("backtape_worker", launch.worker_id)]),
            "guest": _guest(),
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

    async def destroy(self, machine: str) -> bool:
        await self._request("DELETE", f"/{quote(machine, safe='')}", params={"force": "true"})
        return True

    async def _request(self, method: str, path: str = "", **arguments: Any) -> Any:
        """Only a refusal for haste is repeated: after any other failure, the machine may exist."""
        for attempt in range(1, _ATTEMPTS + 1):
            await asyncio.sleep(pacer.delay_s(f"{method} {self._url}", time.monotonic()))
            answer = await self._send(method, self._url + path, arguments)
            if answer.status != 429 or attempt == _ATTEMPTS:
                break
            pause_s = int(answer.retry_after) if answer.retry_after.isdecimal() else attempt * pacer.interval_s
            await asyncio.sleep(min(pause_s, _LONGEST_PAUSE_S))
        is_gone_already = method == "DELETE" and answer.status == 404
        if not (200 <= answer.status < 300 or is_gone_already):
            raise LaunchError(self._explain(answer))
        return answer.document

    async def _send(self, method: str, url: str, arguments: Mapping[str, Any]) -> _Answer:
        headers = {"Authorization": self._token if self._token.startswith("FlyV1 ") else f"Bearer {self._token}"}
        try:
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_TIMEOUT_S), trust_env=True) as client,
                client.request(method, url, headers=headers, allow_redirects=False, **arguments) as response,
            ):
                text = (await response.read()).decode(errors="replace")
                return _Answer(response.status, response.reason or "", text, response.headers.get("Retry-After", ""))
        except (aiohttp.ClientError, TimeoutError) as error:
            host = urlsplit(url).hostname
            raise LaunchError(f"Fly's API at {host} did not answer ({type(error).__name__}).") from None

    def _explain(self, answer: _Answer) -> str:
        fields = answer.document if isinstance(answer.document, dict) else {}
        said = " ".join(str(fields.get("error") or answer.text).replace(self._token, "***").split())[:200]
        if fields.get("status") == "insufficient_capacity":
            remedy = "The region has no room: wait, or change BACKTAPE_FLY_REGION."
        elif answer.status in (401, 403):
            remedy = (
                f"FLY_API_TOKEN must cover the app {self._app}: a deploy token covers only its own app. "
                "Make one for this app, or use an org token."
            )
        elif answer.status == 404:
            remedy = "Check BACKTAPE_FLY_APP, and that the app exists."
        elif answer.status == 429 or answer.status >= 500:
            remedy = "The next submit or wait tries again."
        else:
            remedy = "Check the pinned image and the BACKTAPE_FLY_* settings."
        return f"Fly answered {answer.status} ({said or answer.reason}). {remedy}"


def _guest() -> dict[str, str | int]:
    kind = os.environ.get("BACKTAPE_FLY_CPU_KIND", "").strip() or "performance"
    if kind not in _LEAST_MB_A_CPU:
        raise LaunchError(f"BACKTAPE_FLY_CPU_KIND is {kind!r}. Use performance or shared.")
    cpus = _whole_number("BACKTAPE_FLY_CPUS", 1)
    least_mb = cpus * _LEAST_MB_A_CPU[kind]
    memory_mb = _whole_number("BACKTAPE_FLY_MEMORY_MB", max(least_mb, _DEFAULT_MB))
    if memory_mb < least_mb or memory_mb % _MB_STEP:
        raise LaunchError(
            f"BACKTAPE_FLY_MEMORY_MB is {memory_mb}, but a machine with {cpus} {kind} CPU{'s' * (cpus > 1)} needs a "
            f"multiple of {_MB_STEP} from {least_mb} up. Change it, or unset it."
        )
    return {"cpu_kind": kind, "cpus": cpus, "memory_mb": memory_mb}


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
        scheme, host, _ = (parts := urlsplit(url)).scheme, parts.hostname or "", parts.port
    except ValueError:
        scheme = host = ""
    is_private = host in _LOOPBACK or host.endswith(".internal")
    if not (host and (scheme == "https" or (scheme == "http" and is_private))):
        raise LaunchError("BACKTAPE_FLY_API_URL must be an https URL, or an http one on loopback or under .internal.")
    return url
