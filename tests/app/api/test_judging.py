"""Benchmarks, tables, `compare`, `diff`, `luck` and the list of runs, on a few stored runs."""

import warnings

import pytest

import backtape
from support.cli import cli
from support.projects import CLOSES, FLIPPER, SPEC, bars_csv, write_project

INDEX = [200, 210, 190, 220, 230, 225, 240, 235, 250, 260]


@pytest.fixture
def spec(tmp_path):
    (tmp_path / "qqq.csv").write_text(bars_csv(INDEX))
    return write_project(tmp_path)


def test_a_benchmark_needs_no_file_once_it_is_stored(spec, tmp_path):
    settings = {"market.benchmark": str(tmp_path / "qqq.csv"), "market.end": "2025-01-01T06:00:00Z"}
    short = backtape.run(spec, settings=settings)
    assert (short.metrics["benchmark_return_pct"], short.metrics["buy_and_hold_return_pct"]) == (12.5, -2)
    assert short.digest == backtape.run(spec, settings={"market.end": settings["market.end"]}).digest
    (tmp_path / "qqq.csv").unlink()
    backtape.export_run(short.run_id, tmp_path / "run.backtape")
    copy = backtape.import_run(tmp_path / "run.backtape", run_id="benchmark-copy").run_id
    assert backtape.rebuild(copy).runs[0].metrics == short.metrics
    assert backtape.fork(short.run_id, "2025-01-01T03:00:00Z").metrics["benchmark_return_pct"] == 12.5
    extended = backtape.extend(short.run_id, spec)
    assert extended.equity.benchmark.tolist() == pytest.approx([close * 50 for close in INDEX])
    assert "QQQ" in cli("report", short.run_id).out


def test_a_benchmark_may_be_a_symbol_of_the_run(spec, tmp_path):
    settings = {"market.bars.QQQ": str(tmp_path / "qqq.csv"), "market.benchmark": "QQQ", "agent.every": "1d"}
    metrics = backtape.run(spec, settings=settings).metrics
    assert (metrics["benchmark_return_pct"], metrics["buy_and_hold_return_pct"]) == pytest.approx((30, 20))
    with pytest.raises(backtape.InputError, match=r"neither a symbol of the run nor a file. Did you mean 'QQQ'"):
        backtape.check(spec, settings=settings | {"market.benchmark": "QQ"})


def test_the_tables_of_a_result(spec):
    result = backtape.run(spec)
    assert result.positions.BTC.tolist() == [0, 1] * 5
    assert result.by_symbol.pnl_usd.sum() == pytest.approx(result.metrics["final_equity_usd"] - 10_000)
    assert result.decisions.notes.tolist() == ["flat, so buying", ""] * 5
    assert (len(result.calls), len(result.plots), len(result.returns)) == (0, 0, 1)
    assert "warning: No funding rates for BTC" in str(result) and "No funding rates" in result._repr_html_()


def test_returns_go_into_quantstats_as_they_are(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        stats = pytest.importorskip("quantstats").stats
    result = backtape.run(write_project(tmp_path, closes=[*CLOSES, 97] * 12), settings={"agent.params.qty": 9})
    assert stats.sharpe(result.returns, periods=365) == pytest.approx(result.metrics["sharpe"])
    assert stats.comp(result.returns) * 100 == pytest.approx(result.metrics["total_return_pct"])
    assert stats.greeks(result.returns, result.benchmark_returns).beta == pytest.approx(result.metrics["beta"])
    assert cli("luck", result.run_id, "--json").json["shifts"] == 130
    assert "of shifts do as well" in cli("luck", result.run_id).out


def test_a_metric_of_ones_own_joins_a_report_or_overrides_a_figure(spec, tmp_path):
    (tmp_path / "own.py").write_text("def sharpe(r): return 7.5\ndef fills(r): return len(r.fills)\ndef bad(r): 1 / 0")
    run_id, own = backtape.run(spec).run_id, f"--metric={tmp_path / 'own.py'}:"
    shown = cli("report", run_id, f"{own}sharpe", f"{own}fills", "--json", "--markdown", tmp_path / "report.md").json
    assert (shown["metrics"]["sharpe"], shown["metrics"]["fills"]) == (7.5, 9)
    assert "7.50" in (tmp_path / "report.md").read_text()
    assert "The metric bad failed" in cli("report", run_id, f"{own}bad").err
    assert backtape.status(run_id).metrics["sharpe"] is None


def test_diff_finds_the_first_verdict_that_differs(spec):
    plain, capped = backtape.run(spec), backtape.run(spec, settings={"risk.max_position_pct": 0.5})
    first = backtape.diff(plain.run_id, capped.run_id).first_differing_decision
    assert (first.at, first.a.actions) == (first.refusals.b[0].at, first.b.actions)
    assert (first.at, first.refusals.a, first.refusals.b[0].rule) == (plain.events[2].at, [], "max_position")
    assert "refused by max_position" in cli("diff", plain.run_id, capped.run_id).out


def test_diff_keeps_to_the_time_that_both_runs_have_played(spec, monkeypatch):
    whole, later = backtape.run(spec), backtape.run(spec, settings={"market.start": "2025-01-01T04:00:00Z"})
    diff = backtape.diff(whole.run_id, later.run_id)
    assert diff.first_differing_decision is None and "from 2025-01-01T05:00:00Z" in diff.agreement
    monkeypatch.setenv("BACKTAPE_LAUNCHER", "none")
    queued = backtape.submit(spec).run_id
    diff = backtape.diff(whole.run_id, queued)
    backtape.cancel(queued)
    assert diff.compared is None and "no decisions were compared" in diff.agreement and "is queued" in diff.agreement


def test_diff_shows_changed_code_as_text(spec, tmp_path):
    before = backtape.run(spec).run_id
    after = backtape.run(write_project(tmp_path, FLIPPER.replace("so buying", "so going long"))).run_id
    lines = cli("diff", before, after).out.splitlines()
    assert {'-            ctx.note("flat, so buying")', '+            ctx.note("flat, so going long")'} <= set(lines)
    assert backtape.diff(before, after).first_differing_decision is None


def test_compare_gives_a_frame_and_says_where_runs_are_unlike(spec):
    one, other = backtape.run(spec), backtape.run(spec, settings={"agent.params.qty": 2, "market.warmup": 2})
    table = backtape.compare(one, other.run_id)
    assert table.loc["total_fees_usd"].tolist() == [one.metrics["total_fees_usd"], other.metrics["total_fees_usd"]]
    assert table.settings.loc["agent.params.qty", other.run_id] == 2 and "not like for like" in repr(table)
    assert [trace.name for trace in table.plot().data] == [one.run_id, other.run_id]
    assert "agent.params.qty" in cli("compare", one.run_id, other.run_id).out


def test_run_replaces_a_run_only_once_the_new_spec_is_sound(spec):
    assert cli("run", spec, "--id", "again").code == 0
    refused = cli("run", spec, "--id", "again", "--replace", "--set", "broker.cash=-1", "--json")
    assert (refused.code, refused.json["code"], refused.json["field"]) == (2, "invalid", "broker.cash")
    assert cli("run", spec, "--id", "again", "--json").json["code"] == "conflict"
    assert cli("run", spec, "--id", "again", "--replace", "--set", "broker.cash=500").code == 0
    assert backtape.load("again").config.broker.cash == 500


def test_runs_are_listed_with_their_return_symbols_and_period(tmp_path):
    result = backtape.run(write_project(tmp_path, spec=SPEC.replace("BTC", "LISTED")))
    for _ in range(2):  # the second time from the cache
        (listed,) = backtape.runs(symbol="listed", status="complete")
        assert (listed.run_id, listed.symbols, listed.end) == (result.run_id, ("LISTED",), "2025-01-01T10:00:00Z")
        assert listed.total_return_pct == pytest.approx(result.metrics["total_return_pct"])
    assert "LISTED   2025-01-01 to 2025-01-01" in cli("runs", "--symbol", "LISTED").out
    assert backtape.runs(symbol="LISTED", agent="nobody") == backtape.runs(since="2999-01-01") == []
    assert "Did you mean 'complete'" in cli("runs", "--status", "completed").err
