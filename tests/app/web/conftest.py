"""One server for all of these tests, on a workspace with traps in it."""

import shutil

import pytest

from backtape.adapters.model.stand_in import StandIn
from backtape.starter import write_starter
from support.web_server import SECRET, WebServer

AGENTS = """
import os
import time
from pathlib import Path
from subprocess import Popen


class Flip:
    def __init__(self, qty=0.01, note="a default that is private"):
        self.qty = qty

    def decide(self, ctx):
        ctx.close() if ctx.position().qty else ctx.buy(qty=self.qty)


class Held(Flip):
    '''Crawls until the test lets it go.'''

    def __init__(self, gate):
        self.qty, self.gate = 0.01, Path(__file__).with_name(gate)

    def decide(self, ctx):
        if not self.gate.exists():
            time.sleep(0.3)
        super().decide(ctx)


class Exits(Flip):
    def __init__(self):
        os._exit(3)
"""


def model_table(label, url, usd, more=""):
    prices = f"usd_per_million_input = {usd}\nusd_per_million_output = {usd}"
    return f'[[models]]\nname = "stand-in"\nlabel = "{label}"\nbase_url = "{url}"\n{prices}\nretries = 0\n{more}\n'


@pytest.fixture(scope="session")
def stand_in():
    with StandIn() as model:
        yield model


@pytest.fixture(scope="session")
def workspace(tmp_path_factory, stand_in):
    outside = tmp_path_factory.mktemp("outside")
    root = outside / "workspace"
    write_starter(root, days=4)
    shutil.copy(root / "synthetic-bars.csv", outside / "bars.csv")
    shutil.copy(root / "agent.py", outside / "agent.py")
    shutil.copy(root / "spec.toml", outside / "spec.toml")
    (outside / "skill.toml").write_text(f'name = "theirs"\nstrategy = "{SECRET}"\n')
    (root / "mixed").mkdir()
    (root / "mixed" / "SYNTH.csv").symlink_to(root / "synthetic-bars.csv")
    (root / "mixed" / "OTHER.csv").symlink_to(outside / "bars.csv")
    for name, target in (("link.csv", "bars.csv"), ("link.toml", "spec.toml"), ("linked.py", "agent.py"), ("out", "")):
        (root / name).symlink_to(outside / target)
    files = {
        "agents.py": AGENTS,
        "importer.py": "import linked\n\n\ndef go(ctx):\n    pass\n",
        "dips.toml": 'name = "dips"\nstrategy = "Buy the dips."\n',
        "models.toml": model_table("cheap", stand_in.url, 1, "max_usd = 2") + model_table("dear", stand_in.url, 5000),
        ".env": f"KEY={SECRET}\n",
        "keys.csv": f"service,{SECRET}\nbank,{SECRET}\n",
        "keys.json": f'[{{"{SECRET}": "{SECRET}"}}]',
        "keys.toml": f'{SECRET} = "{SECRET}"\n',
    }
    for name, text in files.items():
        (root / name).write_text(text)
    return root


@pytest.fixture(scope="session")
def server(workspace, tmp_path_factory):
    with WebServer(workspace, tmp_path_factory.mktemp("home"), "--allow-host", "backtape.test") as running:
        yield running


@pytest.fixture(scope="session")
def alice(server):
    return server.add_user("alice")


@pytest.fixture(scope="session")
def finished(server, alice):
    """Alice's complete run, which trades every four hours."""
    body = {"config_path": "spec.toml", "agent": "agents.py:Flip", "settings": {"agent.every": "4h"}, "name": "First"}
    created = alice.post("/runs", json=body)
    assert created.status_code == 202, created.text
    run = server.settled(created.json()["run_id"], alice)
    assert run["status"] == "complete", run
    return run
