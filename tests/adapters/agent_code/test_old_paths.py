from importlib import import_module

import pytest

from backtape.adapters.agent_code.bundle import Bundle
from backtape.adapters.agent_code.importer import Importer
from backtape.adapters.agent_code.old_paths import MOVED
from backtape.engine.broker.paper import PaperBroker


@pytest.mark.parametrize(
    "source",
    [
        "from backtape.engine.broker import PaperBroker as found",
        "from backtape.engine import broker, money; found = broker.PaperBroker",
        "import backtape.engine.broker; found = backtape.engine.broker.PaperBroker; backtape.SMA(2)",
        "import backtape.engine.broker as old; found = old.PaperBroker",
        "from backtape.engine.broker.paper import PaperBroker as found",
    ],
)
def test_a_stored_agent_finds_a_module_that_has_moved(source):
    bundle = Bundle(entry="agent.py", name="found", files={"agent.py": source})
    assert Importer(bundle, None).entry_module().found is PaperBroker


def test_every_old_path_leads_to_a_module():
    assert [import_module(f"backtape.{path}").__name__ for path in MOVED.values()] == [
        f"backtape.{path}" for path in MOVED.values()
    ]
