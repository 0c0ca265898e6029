"""Fly's Machines API on loopback, as far as the launcher uses it. It boots nothing unless a test does."""

import json
import threading
from collections import deque
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest

from backtape.adapters.bus import connect
from backtape.adapters.launchers import fly as launcher
from backtape.api.event_loop import blocking

APP, TOKEN, IMAGE = "test-workers", "secret-fly-token", "registry.example/backtape:1"


class Fly(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.authorization = f"Bearer {TOKEN}"
        self.machines = []
        self.requests = []
        self.failures = deque()  # (status, body), for the next requests

    def answer(self, method, target, authorization, body):
        self.requests.append(method)
        path, query = urlsplit(target).path, parse_qsl(urlsplit(target).query)
        if self.failures:
            return self.failures.popleft()
        if authorization != self.authorization:
            return 401, {"error": "unauthorized"}
        for machine in self.machines:
            if method == "DELETE" and path == f"/v1/apps/{APP}/machines/{machine['id']}":
                if ("force", "true") not in query:
                    return 412, {"error": "the machine is running"}
                machine["state"] = "destroyed"
                return 200, {"ok": True}
        if path != f"/v1/apps/{APP}/machines":
            return 404, "404 page not found"
        if method == "POST":
            machine = json.loads(body)
            self.machines.append(machine := machine | {"id": f"m-{machine['name']}", "state": "created"})
            return 200, machine
        wanted = {key.removeprefix("metadata."): value for key, value in query}.items()
        listed = (machine for machine in self.machines if machine["state"] != "destroyed")
        return 200, [machine for machine in listed if wanted <= machine["config"]["metadata"].items()]


class _Handler(BaseHTTPRequestHandler):
    def _serve(self):
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, body = self.server.answer(self.command, self.path, self.headers.get("Authorization"), sent)
        data = (body if isinstance(body, str) else json.dumps(body)).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    do_GET = do_POST = do_DELETE = _serve

    def log_message(self, *_):
        pass


async def _bus_url():
    async with connect() as bus:
        return bus.url


@pytest.fixture
def fly(home, monkeypatch):
    """Makes Fly the launcher, with this test's embedded server in the part of a team's."""
    with Fly() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        monkeypatch.setattr(launcher, "_API_URL", server.url)  # so that even a test that unsets the address stays here
        monkeypatch.setattr(launcher, "pacer", launcher.Pacer(interval_s=0.001))
        monkeypatch.setenv("BACKTAPE_FLY_API_URL", server.url)
        monkeypatch.setenv("BACKTAPE_NATS_URL", blocking(_bus_url()))
        monkeypatch.setenv("BACKTAPE_LAUNCHER", "fly")
        monkeypatch.setenv("BACKTAPE_FLY_APP", APP)
        monkeypatch.setenv("FLY_API_TOKEN", TOKEN)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        yield server
        server.shutdown()
