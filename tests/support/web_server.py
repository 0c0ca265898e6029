"""A real `backtape serve`, on a free loopback port."""

import json
import os
import subprocess
from contextlib import suppress
from pathlib import Path
from unittest import mock

import httpx
import psutil

from backtape.adapters.bus import stop_embedded
from support.cli import COMMAND, cli
from support.servers import wait_for

SETTLED = ("complete", "error", "cancelled", "paused")
SECRET = "hunter2-do-not-leak"  # what tests put in files that no answer may quote


class WebServer:
    """`with WebServer(workspace, home) as server`. Leaving ends it, its workers and, unless told not to, its bus."""

    def __init__(self, workspace, home, *arguments, token="the-owners-token", stop_bus=True, **environment):
        self.workspace, self.home, self.token = Path(workspace), Path(home), token
        self.log_path = self.home / f"serve-{id(self)}.log"
        self.environment = {"BACKTAPE_HOME": str(home), "BACKTAPE_MAX_WORKERS": "2"}
        self.environment |= {"BACKTAPE_MAX_WRONG_TOKENS": "100000"} | environment
        self._arguments, self._stop_bus, self._clients = arguments, stop_bus, []

    def start(self, port=0):
        self.home.mkdir(mode=0o700, parents=True, exist_ok=True)
        command = [*COMMAND, "serve", "--workspace", str(self.workspace), "--port", str(port), *self._arguments]
        environment = os.environ | self.environment | {"BACKTAPE_TOKEN": self.token or ""}
        with self.log_path.open("a") as log:
            self.process = subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log, text=True
            )
        line = self.process.stdout.readline()
        assert line.startswith("Serving on "), self.log_path.read_text()
        self.url = line.split()[-1]
        self.token = self.token or self.process.stdout.readline().split()[-1]
        self.http = self.client(self.token)
        return self

    def stop(self, kill=False):
        """The server alone: its workers and its bus go on."""
        self.process.kill() if kill else self.process.terminate()
        self.process.wait(60)
        self.process.stdout.close()

    def client(self, token=None):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._clients.append(httpx.Client(base_url=self.url, headers=headers, timeout=120, trust_env=False))
        return self._clients[-1]

    def cli(self, *arguments):
        """A command, in this process, on the server's bus."""
        with mock.patch.dict(os.environ, self.environment):
            return cli(*arguments)

    def add_user(self, name):
        """A client with the new user's token."""
        return self.client(self.cli("users", "add", name, "--json").json["token"])

    def settled(self, run_id, client=None):
        def ended():
            run = (client or self.http).get(f"/runs/{run_id}").raise_for_status().json()
            return run if run["status"] in SETTLED else None

        return wait_for(ended, f"run {run_id} to end", 150)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        for client in self._clients:
            client.close()
        self.stop()
        if self._stop_bus:
            self._end_workers()
            if (self.home / "bus").exists():
                stop_embedded(self.home)

    def _end_workers(self):
        """They outlive the server by design. This home is the test's own, so any worker that has it is ours."""
        ours = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if "worker" in process.cmdline() and process.environ().get("BACKTAPE_HOME") == str(self.home):
                    process.kill()
                    ours.append(process)
        psutil.wait_procs(ours, timeout=2)


def refusal(response):
    """The status and the field at fault."""
    return response.status_code, response.json().get("field")


def server_events(response):
    """(name, id, data) for each server-sent event of a streamed response."""
    fields = {}
    for line in response.iter_lines():
        if line and not line.startswith(":"):
            fields.update([line.split(": ", 1)])
        elif fields:
            yield fields["event"], fields["id"], json.loads(fields["data"])
            fields = {}
