"""The agents in examples/features and in the manual's page work as written."""

import runpy
import shutil
import sys

import pytest

import backtape
from backtape.starter import write_starter
from support.features import play_features, walk
from support.harness import play
from support.manual import blocks_of
from support.shared_data import ROOT


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example") / "features"
    shutil.copytree(ROOT / "examples" / "features", folder, ignore=shutil.ignore_patterns("data", "*.pkl"))
    write_starter(folder / "data", days=20)
    return folder


def test_the_ta_lib_example_trades_both_ways(folder):
    assert set(backtape.run(folder / "trend.toml").trades.side) == {"long", "short"}


def test_the_fitted_model_trades_and_replays_once_its_file_is_gone(folder, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    runpy.run_path(str(folder / "fit.py"))
    del sys.modules["classifier"]
    result = backtape.run(folder / "classifier.toml")
    (folder / "model.pkl").unlink()
    assert len(result.fills) > 1
    assert result.plots.value.between(0, 1).sum() == 36
    assert backtape.replay(result.run_id, agent=True).digest == result.digest


def test_the_agents_of_the_page():
    agents = {}
    for code in blocks_of("docs/features.md", "python"):
        exec(code, agents)
    assert play_features(walk(400), agents["Cross"])[0].fills
    assert play_features({name: walk(60, seed) for seed, name in enumerate("ABCD")}, agents["Strongest"])[0].fills
    assert play(range(130, 100, -1), agents["Explained"]()).field("decision", "note_fields")
