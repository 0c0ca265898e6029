"""What the README and the manual tell a newcomer to type works as written."""

import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import backtape
from backtape.adapters.model.scripts import says
from backtape.adapters.model.stand_in import StandIn
from support.cli import cli
from support.manual import blocks_of

NOT_FOR_A_TEST = ("make ", "source ", "backtape serve ")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(home, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def prices():
    """Daily bars that rise and fall in waves, each opening a little away from the close before."""
    days = np.arange(150)
    close = (100 + 10 * np.sin(days / 7) + days / 10).round(2)
    opened = (np.append(100, close[:-1]) + np.cos(days) / 4).round(2)
    high, low = np.maximum(opened, close) + 1, np.minimum(opened, close) - 1
    dates = pd.date_range("2024-01-01", periods=len(days), name="Date")
    return pd.DataFrame({"Open": opened, "High": high, "Low": low, "Close": close, "Volume": 52_000}, dates)


@pytest.fixture
def walks(prices):
    """Writes the files of the first page, and gives the commands of each walk."""
    prices.to_csv("prices.csv")
    (sample,) = blocks_of("docs/start.md", "csv")
    assert Path("prices.csv").read_text().splitlines()[0] == sample.splitlines()[0]
    for file in blocks_of("docs/start.md", "python", "toml"):
        Path(file.splitlines()[0].removeprefix("# ")).write_text(file)
    return dict(zip(("rule", "skill", "own agent"), blocks_of("docs/start.md", "sh"), strict=True))


def run_script(code, **names):
    Path("script.py").write_text(code)
    return runpy.run_path("script.py", names, run_name="__main__")


def type_in(commands):
    for line in commands.splitlines():
        if line and not line.startswith(NOT_FOR_A_TEST):
            finished = cli(*shlex.split(line, comments=True)[1:])
            assert finished.code == 0, (line, finished.err)


def stand_in_for_openai(stand_in, monkeypatch):
    monkeypatch.setenv("OPENAI_BASE_URL", stand_in.url)
    monkeypatch.setenv("OPENAI_API_KEY", "for-the-stand-in")


def opens_after_each_change(signal, prices):
    changed = signal != signal.shift(fill_value=False)
    return prices.Open[changed.shift(fill_value=False)].tolist()


def test_the_readme():
    (commands,), (script,) = blocks_of("README.md", "sh"), blocks_of("README.md", "python")
    type_in(commands)
    assert run_script(script)["result"].metrics["total_trades"] > 0


def test_a_rule_on_your_own_csv(walks, prices):
    type_in(walks["rule"])
    rule, slower = backtape.load("rule"), backtape.load("slower")
    expected = opens_after_each_change(prices.Close > prices.Close.rolling(20).mean(), prices)
    assert rule.fills.price.tolist() == pytest.approx(expected, rel=1e-4)  # but for slippage
    assert rule.metrics["final_equity_usd"] != slower.metrics["final_equity_usd"]
    assert rule.digest in Path("rule.html").read_text()


def test_a_skill(walks, monkeypatch):
    with StandIn() as stand_in:
        stand_in_for_openai(stand_in, monkeypatch)
        type_in(walks["skill"])
    metrics = backtape.load("skill").metrics
    assert (metrics["failed_decisions"], metrics["total_ai_cost_usd"] > 0) == (0, True)


def test_an_agent_that_you_already_have(walks, monkeypatch):
    with StandIn(lambda request: says("UP")) as stand_in:
        stand_in_for_openai(stand_in, monkeypatch)
        type_in(walks["own agent"])
    metrics = backtape.load("mine").metrics
    assert len(stand_in.requests) == metrics["total_decisions"] == 4
    assert (metrics["total_ai_cost_usd"] > 0, metrics["total_fees_usd"] > 0) == (True, True)


def test_the_cross_for_users_of_other_tools_trades_at_the_open_after_each_crossing(prices):
    (script,) = blocks_of("docs/migrating.md", "python")
    result = run_script(script, prices=prices)["result"]
    above = prices.Close.rolling(10).mean() > prices.Close.rolling(20).mean()
    assert result.fills.price.tolist() == opens_after_each_change(above, prices)
    assert (result.metrics["total_trades"], result.metrics["total_fees_usd"]) == (3, 0)


def test_the_python_page(capsys):
    assert cli("init").code == 0
    running, streaming, rebuilding = blocks_of("docs/python.md", "python")
    result = run_script(running)["result"]
    assert result.digest in capsys.readouterr().out
    run_script(streaming)
    assert capsys.readouterr().out.startswith("buy ")
    run_script(rebuilding)
    assert f"{result.run_id} {result.trades.dropna(subset='closed_at').pnl_usd.median()}" in capsys.readouterr().out
