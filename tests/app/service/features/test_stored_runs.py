"""Features, files and plots through a real bus: stored, derived again, and taken further."""

import json
import zipfile

import pytest

import backtape
from backtape.cli.snapshot_text import show_snapshot
from support.paper_runs import fresh_name, publish
from support.projects import SPEC, bars_csv, write_project

CLOSES = [100, 101, 103, 102, 99, 98, 104, 107, 105, 110, 108, 107, 111, 115, 112, 109]
TURNS = """
import numpy as np

import backtape


class Agent:
    def __init__(self, lag=1):
        self.lag = lag

    @backtape.features
    def signals(self, bars, ctx):
        side = np.sign(bars.close - bars.close.shift(self.lag)).fillna(0) * int(ctx.file("size.txt"))
        return {"side": side, "wake": side != side.shift(fill_value=0), "late": bars.close.shift(3)}

    def decide(self, ctx):
        change = ctx.feature("side") - ctx.position().qty
        ctx.plot("late", ctx.feature("late"))
        ctx.note("turned", change=change, size=ctx.file("size.txt").decode())
        (ctx.buy if change > 0 else ctx.sell)(qty=abs(change))
"""
TURNS_AT = [2, 4, 7, 9, 10, 11, 13, 15]  # the hours at whose close the price turns


def project(folder, agent=TURNS, closes=CLOSES, more=""):
    spec = write_project(folder, agent, f'{SPEC}files = ["size.txt"]\n{more}', closes)
    (folder / "size.txt").write_text("2")
    return spec


def hours(result):
    return [event.at // 3_600_000 % 24 for event in result.events if event.type == "decision"]


def hour(count):
    return f"2025-01-01T{count:02}:00Z"


@pytest.fixture(scope="module")
def turns(tmp_path_factory):
    folder = tmp_path_factory.mktemp("turns")
    result = backtape.run(project(folder))
    (folder / "size.txt").unlink()
    return result


def test_the_agent_is_asked_where_it_wakes_and_the_result_says_that_the_check_is_a_sample(turns):
    assert hours(turns) == TURNS_AT
    assert list(turns.fills.qty) == [2, 4, 4, 4, 4, 4, 4, 4]
    assert sum("sample" in warning and "--strict" in warning for warning in turns.warnings) == 1


def test_it_replays_with_and_without_its_agent_and_files(turns):
    assert backtape.replay(turns.run_id).digest == backtape.rerun(turns.run_id).digest == turns.digest
    strict = backtape.replay(turns.run_id, strict=True)
    assert (strict.digest, strict.proved) == (turns.digest, 8)


def test_the_audit_shows_what_was_read_noted_and_plotted(turns, capsys):
    first = backtape.audit(turns.run_id, order=1)
    assert first.features == {"BTC": {"side": 2, "late": None}}
    assert (first.notes, first.note_fields) == (["turned"], [{"change": 2, "size": "2"}])
    assert [backtape.audit(turns.run_id, hour(at)).outcome for at in (3, 4)] == ["not_asked", "acted"]
    show_snapshot(turns.run_id, backtape.audit(turns.run_id, hour(4)))
    text = capsys.readouterr().out
    assert "BTC: late = 100.0, side = -2.0" in text
    assert "Plotted\n  late = 100.0" in text
    assert "turned (change = -4.0, size = 2)" in text


def test_an_export_carries_the_files_and_names_the_versions(turns, tmp_path, request):
    backtape.export_run(turns.run_id, tmp_path / "run.backtape")
    versions = json.loads(zipfile.ZipFile(tmp_path / "run.backtape").read("backtape.json"))["versions"]
    assert list(versions) == ["python", "numpy", "pandas"]
    request.getfixturevalue("home")
    backtape.import_run(tmp_path / "run.backtape")
    assert backtape.replay(turns.run_id, strict=True, yes=True).digest == turns.digest


def test_a_fork_keeps_its_parents_wakes_and_then_has_its_own(turns, tmp_path):
    assert hours(backtape.fork(turns.run_id, hour(5), {"broker.taker_bps": 0})) == TURNS_AT
    slower = backtape.fork(turns.run_id, hour(5), {"agent.params.lag": 3})
    assert hours(slower)[:4] == [2, 4, 6, 7]  # it catches up at its first tick
    assert backtape.replay(slower.run_id).ok
    assert backtape.replay(slower.run_id, strict=True).ok
    (tmp_path / "size.txt").write_text("3")
    larger = backtape.fork(turns.run_id, hour(5), {"agent.files": [tmp_path / "size.txt"]})
    assert list(larger.fills.qty) == [2, 4, 1, 6, 6, 6, 6, 6, 6]
    with pytest.raises(backtape.InputError, match="looks ahead"):
        backtape.fork(turns.run_id, hour(5), {"agent.params.lag": -1}, run_id="peeks")
    assert "peeks" not in [run.run_id for run in backtape.runs()]


def test_an_extension_adds_wakes_and_changes_no_value_that_was_read(turns, tmp_path):
    # The last digits of "late" depend on the length of the history, as those of a matrix product may.
    agent = TURNS.replace("bars.close.shift(3)", "bars.close.shift(3) * (1 + len(bars) * 1e-15)")
    spec = project(tmp_path, agent, CLOSES[:8])
    run_id = backtape.run(spec).run_id
    (tmp_path / "bars.csv").write_text(bars_csv(CLOSES))
    extended = backtape.extend(run_id, spec)
    assert hours(extended) == TURNS_AT
    assert list(extended.fills.price) == list(turns.fills.price)
    assert backtape.rerun(run_id).digest == extended.digest
    assert backtape.fork(run_id, hour(5), {"broker.taker_bps": 0}).status == "complete"


def test_features_that_fail_on_newer_data_leave_the_run_complete(tmp_path):
    spec = project(
        tmp_path, TURNS.replace("        side =", "        assert len(bars) < 9\n        side ="), CLOSES[:8]
    )
    run_id = backtape.run(spec).run_id
    (tmp_path / "bars.csv").write_text(bars_csv(CLOSES))
    with pytest.raises(backtape.InputError, match=r"agent.py, line 13: Agent.signals failed on 16 bars of BTC"):
        backtape.extend(run_id, spec)
    assert backtape.status(run_id).status == "complete"


def test_a_strict_replay_finds_a_leak_that_the_sample_missed(tmp_path, monkeypatch):
    monkeypatch.setattr("backtape.engine.features.look_ahead._cuts", lambda *_: set())
    result = backtape.run(project(tmp_path, more="params = { lag = -1 }"))
    assert backtape.replay(result.run_id, agent=True).ok
    strict = backtape.replay(result.run_id, strict=True)
    assert (strict.ok, strict.field) == (False, "side")
    assert "The decision at 2025-01-01T01:00:00Z" in strict.error


def test_a_sweep_refuses_the_variant_that_looks_ahead(tmp_path):
    with pytest.raises(backtape.InputError, match=r"lag ?= ?-1.*looks ahead"):
        backtape.sweep(project(tmp_path), {"agent.params.lag": [1, -1]})


def test_a_missing_file_stores_nothing(tmp_path):
    spec = write_project(tmp_path, TURNS, f'{SPEC}files = ["absent.pkl"]\n')
    with pytest.raises(backtape.InputError, match=r"agent.files: .*absent.pkl"):
        backtape.run(spec)


def test_in_a_paper_run_features_see_only_the_history_so_far(tmp_path):
    counts = TURNS.replace('"late": bars.close.shift(3)', '"late": np.full(len(bars), len(bars))')
    project(tmp_path, counts)
    feed, start = fresh_name(), 1_735_689_600_000
    spec = {
        "market": {"start": hour(0), "end": hour(8)},
        "live": {"feed": feed, "symbols": ["BTC"], "interval": "1h"},
        "agent": {"python": f"{tmp_path}/agent.py:Agent", "files": [tmp_path / "size.txt"]},
    }
    prices = [dict.fromkeys(("open", "high", "low", "close", "volume"), close) for close in CLOSES[:8]]
    publish(feed, [{"symbol": "BTC", "open_at": start + n * 3_600_000, **each} for n, each in enumerate(prices)])
    result = backtape.paper(spec)
    assert hours(result) == list(result.plots.value) == TURNS_AT[:3]
    assert not any("sample" in warning for warning in result.warnings)
    assert backtape.replay(result.run_id, strict=True).digest == result.digest


class Misspelt:
    @backtape.features
    def signals(self, bars):
        return {"x": bars.clsoe}

    def decide(self, ctx):
        pass


def test_a_class_from_a_script_is_refused_with_the_scripts_own_line(tmp_path):
    spec = {"market": {"bars": project(tmp_path).with_name("bars.csv")}, "agent": {"python": Misspelt}}
    line = Misspelt.signals.__code__.co_firstlineno + 2
    with pytest.raises(backtape.InputError, match=f"test_stored_runs.py, line {line}: Misspelt.signals failed"):
        backtape.run(spec)


def test_what_a_module_keeps_of_the_whole_history_does_not_hide_a_leak(tmp_path):
    cached = TURNS.replace("class Agent", "MEANS = {}\n\n\nclass Agent").replace(
        "bars.close.shift(3)", "bars.close - MEANS.setdefault('close', bars.close.mean())"
    )
    with pytest.raises(backtape.InputError, match="column 'late'"):
        backtape.run(project(tmp_path, cached))
