"""One browser tab for each module, and one server for those that bring no `site` of their own."""

import os
from unittest import mock

import pytest

from backtape.adapters.model.scripts import says
from backtape.adapters.model.stand_in import StandIn
from support.browser import chromium, clean_page
from support.projects import write_project
from support.web_server import SECRET, WebServer

AGENT = """
class Agent:
    def __init__(self, qty=1, short: bool = False, code="HK", mode="fast", bars: int = 2, extra=None):
        self.qty, self.told = qty, repr([qty, short, code, mode, bars, extra])

    def decide(self, ctx):
        ctx.note(self.told)
        ctx.close() if ctx.position().qty else ctx.buy(qty=self.qty)
"""


@pytest.fixture(scope="session")
def models():
    with StandIn(lambda request: says("Holding.")) as first, StandIn(lambda request: says("Waiting.")) as second:
        yield {"first": first, "second": second}


@pytest.fixture(scope="session")
def site(tmp_path_factory, models):
    """`with site.at_home():` lets Python's own functions use its bus."""
    workspace = write_project(tmp_path_factory.mktemp("workspace"), AGENT).parent
    prices = "usd_per_million_input = 1\nusd_per_million_output = 1"
    entries = (
        f'[[models]]\nname = "{n}"\nlabel = "The {n}"\nbase_url = "{m.url}"\n{prices}\n' for n, m in models.items()
    )
    files = {
        "models.toml": "".join(entries),
        "other.toml": (workspace / "spec.toml").read_text() + "params = { qty = 5 }\n",
        "misspelt.csv": (workspace / "bars.csv").read_text().replace("close", f"clsoe {SECRET}"),
        "earnings.csv": "known_at,eps\n2025-01-01,2\n",
        "dated.toml": '[market]\nbars = "bars.csv"\n[market.data.earnings]\nsource = "earnings.csv"\n',
        "broken.py": f"class Agent:\n    def decide(self, ctx)  # {SECRET}\n",
    }
    for name, text in files.items():
        (workspace / name).write_text(text)
    with WebServer(workspace, tmp_path_factory.mktemp("home"), BACKTAPE_MAX_WORKERS="1") as server:
        server.at_home = lambda: mock.patch.dict(os.environ, server.environment)
        yield server


@pytest.fixture(scope="module")
def browser(site):
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def shared_page(site, browser):
    with clean_page(browser, site.url) as opened:
        yield opened


@pytest.fixture
def page(shared_page):
    """One tab serves most tests, since a new one spends seconds on loading the chart library."""
    yield shared_page
    shared_page.set_viewport_size({"width": 1280, "height": 900})
    if shared_page.url.startswith("http"):
        shared_page.evaluate("() => localStorage.clear()")  # its drafts
    problems, shared_page.problems[:] = list(shared_page.problems), []
    assert problems == []
