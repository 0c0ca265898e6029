import pytest

from support.fly_stand_in import fly  # noqa: F401
from support.projects import write_project
from support.workers import pool  # noqa: F401

# The environment sets its pace and its fate, and has no bearing on what it decides.
AGENT = """
import os, threading, time

class Agent:
    def __init__(self, qty=1, fate=None):
        self.qty, self.fate, self.ticks = qty, fate, 0

    def decide(self, ctx):
        self.ticks += 1
        if (hurry := os.environ.get("SLOW_UNTIL")) and not os.path.exists(hurry):
            time.sleep(0.15)
        if self.ticks == 5 and self.fate == "crash":
            os._exit(9)
        if self.ticks == 5 and self.fate == "linger":
            threading.Thread(target=time.sleep, args=(600,), daemon=False).start()
        if self.ticks == 5 and (gate := os.environ.get("GATE")):
            open(f"{gate}.reached", "w").close()
            while not os.path.exists(gate):
                sum(range(10_000)) if os.environ.get("SPIN") else time.sleep(0.02)
        if ctx.position().qty:
            ctx.close()
        else:
            ctx.buy(qty=round(self.qty * (1 + ctx.random.random()), 3))
"""


@pytest.fixture
def spec(tmp_path):
    return write_project(tmp_path / "project", AGENT)


@pytest.fixture
def no_launcher(home, monkeypatch):
    monkeypatch.setenv("BACKTAPE_LAUNCHER", "none")


class Gate:
    """Holds the agent at its fifth tick, in a worker that has GATE in its environment."""

    def __init__(self, path):
        self.path = path

    def is_reached(self):
        return self.path.with_suffix(".reached").exists()

    def open(self):
        self.path.touch()


@pytest.fixture
def gate(tmp_path):
    return Gate(tmp_path / "gate")
