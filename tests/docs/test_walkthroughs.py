"""What the README and the Python page tell a newcomer to type works as written."""

import runpy
import shlex
from pathlib import Path

import pytest

import backtape
from backtape.adapters.model.stand_in import StandIn
from support.cli import cli
from support.manual import blocks_of

NOT_FOR_A_TEST = ("make ", "source ", "backtape serve ")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(home, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_script(code):
    Path("script.py").write_text(code)
    return runpy.run_path("script.py", run_name="__main__")


def test_the_readme(monkeypatch):
    Path("mine").mkdir()
    for file in blocks_of("README.md", "toml"):
        Path(file.splitlines()[0].removeprefix("# ")).write_text(file)
    lines = [line for block in blocks_of("README.md", "sh") for line in block.splitlines()]
    with StandIn() as stand_in:
        monkeypatch.setenv("OPENAI_BASE_URL", stand_in.model().base_url)
        monkeypatch.setenv("OPENAI_API_KEY", "for-the-stand-in")
        for line in lines:
            if not line.startswith(NOT_FOR_A_TEST):
                finished = cli(*shlex.split(line, comments=True)[1:])
                assert finished.code == 0, (line, finished.err)
    assert backtape.load(backtape.runs()[0].run_id).metrics["total_ai_cost_usd"] > 0
    (agent,) = blocks_of("README.md", "python")
    assert run_script(agent)["result"].metrics["total_trades"] > 0


def test_the_python_page(capsys):
    assert cli("init").code == 0
    running, streaming, rebuilding = blocks_of("docs/python.md", "python")
    result = run_script(running)["result"]
    assert result.digest in capsys.readouterr().out
    run_script(streaming)
    assert capsys.readouterr().out.startswith("buy ")
    run_script(rebuilding)
    assert f"{result.run_id} {result.trades.dropna(subset='closed_at').pnl_usd.min()}" in capsys.readouterr().out
