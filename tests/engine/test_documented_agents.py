"""The agents in the manual and in examples/signals work as written."""

import re
import shutil

import pytest

import backtape
from backtape.starter import write_starter
from support.harness import play
from support.shared_data import ROOT

PAGES = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("agents.md", "signals.md"))
AGENTS = {re.search(r"class (\w+)", code)[1]: code for code in re.findall(r"```python\n(.*?)```", PAGES, re.DOTALL)}


@pytest.mark.parametrize("name", AGENTS)
def test_each_agent_in_the_manual_trades(name):
    namespace = {}
    exec(AGENTS[name], namespace)
    assert play([100] * 30 + [(100, 100, 95, 95), 95, 105, 105], namespace[name]()).fills


def test_the_signal_example_opens_closes_and_cancels_signals(tmp_path):
    shutil.copytree(ROOT / "examples" / "signals", tmp_path / "example", ignore=shutil.ignore_patterns("data"))
    write_starter(tmp_path / "example" / "data", days=20)
    result = backtape.run(tmp_path / "example" / "spec.toml")
    assert {"closed", "cancelled"} <= set(result.signals["status"])
    assert result.metrics["failed_decisions"] == 0
