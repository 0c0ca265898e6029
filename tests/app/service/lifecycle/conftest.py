import secrets
import shutil
from pathlib import Path

import pytest

import backtape
from backtape.starter import write_starter
from support import busy_agent
from support.commands import Commands

SPEC = """
[market]
bars = {{ SYNTH = "synthetic-bars.csv" }}
funding = {{ SYNTH = "synthetic-funding.csv" }}
{market}
[agent]
python = "busy_agent.py:{agent}"
"""


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    """A folder with thirty days of bars, which make three segments."""
    folder = write_starter(tmp_path_factory.mktemp("my project"), days=30).parent
    shutil.copy(busy_agent.__file__, folder)
    return folder


@pytest.fixture(scope="session")
def write_spec(project):
    def write(agent="Busy", market="", rest=""):
        path = Path(project, f"{secrets.token_hex(4)}.toml")
        path.write_text(SPEC.format(agent=agent, market=market) + rest)
        return path

    return write


@pytest.fixture(scope="session")
def spec(write_spec):
    return write_spec()


@pytest.fixture(scope="session")
def short_spec(write_spec):
    return write_spec(market="end = 2024-01-04")


@pytest.fixture(scope="session")
def unbroken(spec, _no_inherited_settings):
    """The run of `spec` that nothing disturbed."""
    result = backtape.run(spec)
    assert len(result.events) > 2_000
    return result


@pytest.fixture(scope="session")
def short(short_spec, _no_inherited_settings):
    result = backtape.run(short_spec)
    assert result.events
    return result


@pytest.fixture
def run_id():
    return f"run-{secrets.token_hex(4)}"


@pytest.fixture
def start(tmp_path):
    with Commands(tmp_path) as commands:
        yield commands
