import enum
import functools
import importlib
import math
import os
import subprocess
import sys
import threading
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from random import Random
from typing import NamedTuple

import numpy as np
import pytest

from backtape.adapters.agent_code import build_agent, bundle_files, pack_agent
from backtape.engine.indicators import EMA, SMA, Bollinger

SCALE = 3


class Mood(enum.Enum):
    CALM = 1
    WILD = 2


class Level(NamedTuple):
    price: float
    size: float = 1.0


@functools.lru_cache
def scaled(price):
    return math.floor(price * SCALE)


class Base(ABC):
    @abstractmethod
    def decide(self, ctx): ...

    @property
    def label(self):
        return type(self).__name__


@dataclass
class Rule(Base):
    period: int = SCALE
    seen: list = field(default_factory=list)

    def decide(self, ctx):
        return self.label, self.period, scaled(ctx), Mood.WILD.name, Level(ctx).size


class Stateful:
    def __init__(self):
        self.indicators = [SMA(3), EMA(2), Bollinger(2)]
        self.recent = self.alias = deque(maxlen=2)
        self.weights = np.array([0.25, 0.75])
        self.counts = defaultdict(lambda: 10)
        self.random = Random(1)
        self.extras = (Mood.CALM, Level(2.0), Decimal("0.1"), datetime(2024, 1, 1, tzinfo=UTC), math.inf)
        self.itself = self

    def decide(self, ctx):
        self.recent.append(ctx)
        self.counts[ctx > 2] += 1
        values = [indicator.update(ctx) for indicator in self.indicators]
        return repr((values, self.alias, self.weights * ctx, dict(self.counts), self.random.random(), self.extras))


def rebuilt(agent, **params):
    packed = pack_agent(agent)
    assert packed.why_not is None
    return build_agent(packed.data, params)


def test_a_class_brings_what_it_refers_to_and_nothing_else():
    assert rebuilt(Rule, period=5).decide(2.5) == ("Rule", 5, 7, "WILD", 1.0)
    assert "Stateful" not in bundle_files(pack_agent(Rule).data)["agent.py"]


def test_an_object_continues_from_its_state():
    agent = Stateful()
    fresh = pack_agent(agent).data
    for price in (1.0, 2.0, 4.0, 3.0):
        agent.decide(price)
    assert fresh == pack_agent(Stateful()).data != pack_agent(agent).data
    copy = rebuilt(agent)
    assert copy.itself is copy
    assert [copy.decide(price) for price in (5.0, 6.0)] == [agent.decide(price) for price in (5.0, 6.0)]


def test_definitions_inside_a_function_bring_its_locals():
    size, plan = 4, {1: "buy"}

    class Parent:
        def decide(self, ctx):
            assert ctx
            return """a
            b"""

    class Child(Parent):
        def decide(self, ctx):
            return super().decide(ctx), plan[ctx] * size

    def decide(ctx, extra=0):
        return ctx * size + extra

    assert rebuilt(Child()).decide(1) == Child().decide(1)
    assert rebuilt(decide, extra=1).decide(2) == 9
    assert rebuilt(functools.partial(decide, extra=2)).decide(2) == 10
    assert rebuilt(lambda ctx: ctx + size).decide(1) == 5


def test_what_cannot_be_copied_faithfully_says_why(monkeypatch):
    seen, calls = [], 0

    def records(ctx):
        seen.append(ctx)

    def counts(ctx):
        nonlocal calls
        calls += 1

    class Tuned:
        period = 5

        def decide(self, ctx):
            pass

    def holding(value):
        agent = Rule()
        agent.seen = value
        return agent

    Tuned.period = 50
    monkeypatch.setenv("EXCHANGE_API_KEY", "not-for-the-log")
    for agent, reason in [
        (records, "changes 'seen'"),
        (counts, "assigns to a variable that lives outside it"),
        (Tuned, "Tuned.period is no longer what its source says"),
        (holding(threading.Lock()), "lock, which cannot be copied"),
        (holding("Bearer not-for-the-log"), "the value of EXCHANGE_API_KEY"),
        (holding(np.zeros(200_000)), "exceed"),
        (eval("lambda ctx: 1"), "cannot be found"),
    ]:
        packed = pack_agent(agent)
        assert packed.data is None
        assert reason in packed.why_not


@pytest.fixture
def import_file(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def import_file(name, source):
        (tmp_path / f"{name}.py").write_text(source)
        importlib.invalidate_caches()
        return importlib.import_module(name)

    yield import_file
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


def test_a_local_module_is_stored_with_the_values_that_it_has_now(import_file):
    sizing = import_file("live_sizing", "SIZE = 1\ndef size():\n    return SIZE\n")
    module = import_file("live_rule", "import live_sizing\ndef decide(ctx):\n    return live_sizing.size()\n")
    sizing.SIZE = 2
    agent = rebuilt(module.decide)
    sizing.SIZE = 3
    assert agent.decide(None) == 2


def test_a_file_edited_since_its_import_is_not_stored(import_file, tmp_path):
    module = import_file("live_edited", "def decide(ctx):\n    return 1\n")
    (tmp_path / "live_edited.py").write_text("def decide(ctx):\n    return 22\n")
    assert "has changed since it was imported" in pack_agent(module.decide).why_not


def run_script(folder, source, hash_seed):
    folder.mkdir()
    (folder / "script.py").write_text(source)
    environment = os.environ | {"PYTHONHASHSEED": hash_seed, "IPYTHONDIR": str(folder)}
    return subprocess.run([sys.executable, folder / "script.py"], env=environment, stdout=-1, check=True).stdout


def test_a_script_without_a_main_guard_gives_the_same_bytes_in_any_process(tmp_path):
    script = """\
from backtape.adapters.agent_code import pack_agent
SYMBOLS = {"BTC", "ETH", "SOL", "XRP", "DOGE"}
class A:
    def decide(self, ctx):
        return len(SYMBOLS) + len(self.held)
agent = A()
agent.held = frozenset(SYMBOLS)
print(pack_agent(agent).data.decode())
"""
    data = run_script(tmp_path / "a", script, "1")
    assert data == run_script(tmp_path / "b", script, "2")
    assert b"print" not in data
    assert build_agent(data, {}).decide(None) == 10


def test_notebook_cells_are_captured(tmp_path):
    script = r"""
from IPython.core.interactiveshell import InteractiveShell
shell = InteractiveShell.instance()
for cell in [
    "import math\nfrom backtape.adapters.agent_code import pack_agent\nSIZE = 2",
    "class Base:\n    def decide(self, ctx):\n        return 0",
    "class Base:\n    def decide(self, ctx):\n        return math.floor(self.factor * SIZE)",
    "class A(Base):\n    factor = 3.5",
    "print(pack_agent(A).data.decode())",
]:
    shell.run_cell(cell, store_history=True).raise_error()
"""
    assert build_agent(run_script(tmp_path / "a", script, "1"), {}).decide(None) == 7
