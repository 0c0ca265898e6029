import glob
import subprocess
import sys
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import pytest

from backtape.adapters.specs import load_spec, read_toml
from backtape.events.errors import InputError
from backtape.events.spec import AgentSpec, BrokerSpec, MarketSpec, RiskSpec, SignalSpec, Spec


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "spec.toml").write_text(text)
        return load_spec(tmp_path / "spec.toml")

    return load


def test_paths_are_relative_to_the_spec_and_loading_twice_changes_nothing(load, tmp_path):
    spec = load('[market]\nbars = { A = ["a.csv", "../b.csv"] }\nnews = "n.csv"\n[agent]\npython = "x/a.py:A"')
    assert spec.market.bars == {"A": [str(tmp_path / "a.csv"), str(tmp_path.parent / "b.csv")]}
    assert spec.market.news == str(tmp_path / "n.csv")
    assert spec.agent.python == f"{tmp_path}/x/a.py:A"
    assert load_spec(spec) == spec


def test_a_glob_works_in_a_folder_with_brackets_in_its_name(tmp_path, monkeypatch):
    (folder := tmp_path / "data [old]").mkdir()
    (folder / "a.csv").touch()
    monkeypatch.chdir(folder)
    assert glob.glob(load_spec({"market": {"bars": "*.csv"}}).market.bars) == [str(folder / "a.csv")]


@pytest.mark.parametrize("cash", [10_000, 10_000.0, Decimal(10_000), np.int64(10_000), np.float64(10_000)])
def test_a_number_has_one_form(cash):
    spec = load_spec(Spec(market=MarketSpec(), broker=BrokerSpec(cash=cash, slippage_bps=-0.0)))
    assert msgspec.json.encode(spec.broker) == msgspec.json.encode(BrokerSpec())


def test_frames_and_agents_pass_through_uncopied():
    frame, agent = pd.DataFrame({"close": [1.0]}), object()
    spec = load_spec(Spec(market=MarketSpec(bars={"A": frame}, news=frame), agent=AgentSpec(python=agent)))
    assert spec.market.bars["A"] is frame and spec.market.news is frame and spec.agent.python is agent


def test_a_spec_built_in_python_is_checked_too():
    with pytest.raises(InputError, match=r"spec: broker\.cash must be above 0"):
        load_spec(Spec(market=MarketSpec(), broker=BrokerSpec(cash=-1)))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("2025-10-01", date(2025, 10, 1)),
        (date(2025, 10, 1), date(2025, 10, 1)),
        ("2025-10-01 12:00", datetime(2025, 10, 1, 12, tzinfo=UTC)),
        ("2025-10-01T14:00:00+02:00", datetime(2025, 10, 1, 12, tzinfo=UTC)),
        (pd.Timestamp("2025-10-01 12:00"), datetime(2025, 10, 1, 12, tzinfo=UTC)),
        (np.datetime64("2025-10-01T12:00", "ns"), datetime(2025, 10, 1, 12, tzinfo=UTC)),
    ],
)
def test_start_is_a_date_or_an_aware_time(given, expected):
    start = load_spec({"market": {"start": given}}).market.start
    assert (type(start), start) == (type(expected), expected)


def test_a_bare_end_includes_its_day(load):
    assert load("[market]\nstart = 2025-10-01T23:00:00\nend = 2025-10-01").market.end == date(2025, 10, 1)


def test_params_become_sorted_json():
    params = {"z": np.int64(2), "a": {"y": date(2025, 1, 2), "x": (np.float64(0.5), np.array([1]))}}
    loaded = load_spec({"market": {}, "agent": {"params": params}}).agent.params
    assert repr(loaded) == "{'a': {'x': [0.5, [1]], 'y': '2025-01-02'}, 'z': 2}"
    with pytest.raises(InputError, match=r"agent\.params\.model must be a number, text"):
        load_spec({"market": {}, "agent": {"params": {"model": object()}}})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[broker]\ncahs = 1", "broker.cahs is not a known key. Did you mean 'cash'?"),
        ("[risk]\nleverage = 2", "risk.leverage is not a known key. It belongs under [broker]."),
        ("taker_bsp = 2", "Did you mean 'taker_bps', under [broker]?"),
        ('[broker]\ncash = "100"', 'broker.cash must be a number, not "100". Leave out the quotes.'),
        ("[broker]\ncash = true", "broker.cash must be a number, not true."),
        ("[broker]\ncash = nan", "broker.cash must be a finite number, not nan."),
        ("[broker]\nleverage = 0.5", "broker.leverage must be at least 1 and at most 1,000, not 0.5."),
        ("[agent]\nseed = -1", "agent.seed must be at least 0"),
        ("warmup = 1.5", "market.warmup must be a whole number, not 1.5."),
        ('kind = "perps"', """must be "margin" or "perp" or "spot", not "perps". Did you mean 'perp'?"""),
        ("bars = 5", "market.bars must be a path"),
        ('bars = "data\\new.csv"', "forward slashes"),
        ('bars = "C:\\Users\\me.csv"', "forward slashes"),
        ("kind = perp", "line 2: not valid TOML (invalid value). Put text in quotes"),
        ("warmup = 1\nwarmup = 2\n", "line 3: not valid TOML"),
        ('start = "soon"', "market.start: 'soon' is not a time."),
        ("start = 2025-10-02\nend = 2025-10-01", "market.start (2025-10-02) is after market.end (2025-10-01)."),
        ('news_delay = "soon"', "market.news_delay: 'soon' is not a duration."),
        ('[agent]\nevery = "0s"', "agent.every must be longer than"),
        ('[agent]\npython = "a.py"', "agent.python must name a file and a class"),
        ('[agent]\npython = "a.py:A"\nskill = "s.toml"', "both set"),
        ('[agent]\nskill = "s.toml"', "agent.skill needs a model"),
        ("[agent]\nparams = { a = [inf] }", "agent.params.a[0] must be a finite number"),
        ("[model]\nmax_usd = 1", "model.name is missing."),
        ('[models]\nname = "a"', "write [[models]]"),
        ('kind = "spot"\n[broker]\nleverage = 2', "spot is cash only"),
        ('kind = "spot"\nfunding = "f.csv"', "spot pays no funding"),
        ("[broker]\nleverage = 80", "not above broker.maintenance_margin"),
        ("[signals]\nmin_minutes = 9\nmax_minutes = 8", "signals.min_minutes (9) is above signals.max_minutes (8)."),
        pytest.param("bars = " + "[" * 5_000 + "]" * 5_000, "nested more than", id="deep lists"),
        pytest.param("a." * 50 + "b = 1", "nested more than", id="deep keys"),
    ],
)
def test_a_mistake_is_named_with_its_file(load, text, message):
    with pytest.raises(InputError, match=r"spec\.toml") as raised:
        load(f"[market]\n{text}")
    assert message in str(raised.value)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml"):
        read_toml(tmp_path / "absent.toml")


def test_loading_does_not_import_pandas():
    script = "import sys, backtape.adapters.specs as s; s.load_spec({'market': {}}); sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_manual_lists_the_keys():
    manual = (Path(__file__).parents[3] / "docs" / "spec.md").read_text()
    keys = [key for section in (AgentSpec, BrokerSpec, RiskSpec, SignalSpec) for key in section.__struct_fields__]
    assert [key for key in keys if f"`{key}`" not in manual] == []
