import csv
import math
import signal
import subprocess
from statistics import NormalDist

import pandas as pd
import pytest
from msgspec.structs import replace

import backtape
from backtape.adapters.model.stand_in import StandIn
from backtape.adapters.specs import load_spec, with_settings
from backtape.service.store.registry import change_state
from backtape.starter.demo import DEMO_SKILL
from support.cli import COMMAND, cli
from support.servers import wait_for
from support.stored_runs import on_bus, state_of
from support.workers import worker_thread

LOOKBACK, SIDE = "agent.params.lookback", "agent.params.side"


def alone(spec, settings):
    return backtape.run(with_settings(load_spec(spec), settings))


def test_variants_are_ranked_and_each_is_the_run_that_its_settings_give(spec, home, worker):
    progress = []
    grid = {LOOKBACK: [2, 8], "broker.taker_bps": [0, 10], "market.end": ["2025-01-10", "2025-01-13"]}
    result = backtape.sweep(spec, grid, on_progress=lambda *counts: progress.append(counts))
    assert (result.status, progress[-1]) == ("complete", (8, 8))
    assert len(on_bus(lambda bus: bus.content.names("ticks"))) == 3  # the warm-up, and each of the two ranges
    sharpes = [variant.metrics["sharpe"] for variant in result.variants]
    assert sharpes == sorted(sharpes, reverse=True) and len(set(sharpes)) == 8
    for variant in result.variants:
        expected = alone(spec, variant.settings)
        assert (variant.digest, variant.metrics) == (expected.digest, expected.metrics)
    assert result.table["rank"].tolist() == [*range(1, 9)] and result.table["sharpe"].tolist() == sharpes
    assert result.table.loc[0, list(grid)].to_dict() == result.best.settings


def test_ranking_again_by_drawdown_puts_the_least_first_and_runs_nothing(spec, worker):
    first = backtape.sweep(spec, {LOOKBACK: [2, 4, 8]})
    before = backtape.runs()
    second = backtape.sweep(spec, {LOOKBACK: [2, 4, 8]}, rank_by="max_drawdown_pct")
    assert second.table["max_drawdown_pct"].is_monotonic_increasing
    assert (second.sweep_id, second.deflation, backtape.runs()) == (first.sweep_id, first.deflation, before)


def test_the_deflated_sharpe_counts_every_distinct_trial_on_those_ticks(spec, worker):
    earlier = [alone(spec, {LOOKBACK: n, SIDE: 1}) for n in (2, 5, 5, 7)]  # 2 is in the grid, and 5 is repeated
    alone(spec, {LOOKBACK: 9, "market.end": "2025-01-08"})  # other ticks
    result = backtape.sweep(spec, {LOOKBACK: [2, 3], SIDE: [1, -1, 0]})
    assert (result.deflation.trials, result.deflation.trials_elsewhere) == (8, 2)
    assert [variant.rank for variant in result.variants] == [1, 2, 3, 4, None, None]  # side 0 never trades

    sharpes = pd.Series([*result.table["sharpe"].dropna(), *(earlier[n].metrics["sharpe"] for n in (1, 3))])
    equity = backtape.load(result.best.run_id).equity["equity"]
    closes = pd.Series([10_000, *equity.iloc[23::24]])
    returns, normal = closes.pct_change().dropna(), NormalDist()
    ratio, centred = returns.mean() / returns.std(), returns - returns.mean()
    skewness, kurtosis = ((centred**n).mean() / (centred**2).mean() ** (n / 2) for n in (3, 4))
    luck = sharpes.std() * (0.4227843 * normal.inv_cdf(1 - 1 / 8) + 0.5772157 * normal.inv_cdf(1 - 1 / (8 * math.e)))
    error = math.sqrt((1 - skewness * ratio + (kurtosis - 1) / 4 * ratio**2) / (len(returns) - 1))
    assert result.deflation.sharpe_by_luck == pytest.approx(luck, rel=1e-5)
    assert result.deflation.deflated_sharpe == pytest.approx(normal.cdf((ratio - luck / 365**0.5) / error), rel=1e-5)

    alone(spec, {LOOKBACK: 11})
    assert backtape.load_sweep(result.sweep_id).deflation.trials == 9


def test_a_winner_that_lost_the_whole_account_is_pointed_out(worker):
    def all_in(ctx):
        if not ctx.position().qty and ctx.equity:
            ctx.buy(notional=ctx.equity * 4)

    closes = [100, 100, 150, 300, 600, 1]
    bars = pd.DataFrame(
        dict.fromkeys(("open", "high", "low", "close"), closes), pd.date_range("2025-01-01", periods=6, tz="UTC")
    )
    spec = {"market": {"bars": {"BTC": bars}}, "agent": {"python": all_in}}
    result = backtape.sweep(spec, {"broker.leverage": [5]}, sweep_id="ruin")
    assert result.best.metrics["sharpe"] > 0 and "ruin-1 ranks first, but it lost the whole" in result.warnings[0]


def test_the_command_prints_a_table_json_and_a_csv_whose_text_stays_text(spec, worker, tmp_path):
    command = ["sweep", spec, "--grid", f"{LOOKBACK}=2..4:2", "--grid", "agent.params.note==1+1,@a,-x"]
    shown = cli(*command, "--id", "text", "--csv", tmp_path / "out.csv", "--top", 4)
    assert shown.code == 0 and "deflated Sharpe" in shown.out and "and 2 more" in shown.out
    assert "12 days are too few to tell" in shown.out and "rests on only 12 daily returns" in shown.err
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    report = cli("sweeps", "text", "--json").json
    assert {row["agent.params.note"] for row in rows} == {"'=1+1", "'@a", "'-x"}
    assert [float(row["sharpe"]) for row in rows] == [variant["metrics"]["sharpe"] for variant in report["variants"]]
    assert float(rows[0]["deflated_sharpe"]) == report["deflation"]["deflated_sharpe"]
    assert f"Buy-and-hold returned {float(rows[0]['buy_and_hold_return_pct']):.2f}" in shown.out
    listed = {sweep["sweep_id"]: sweep for sweep in cli("sweeps", "--json").json}
    assert (listed["text"]["status"], listed["text"]["runs_complete"]) == ("complete", 6)
    assert "text" in cli("sweeps").out


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--grid", "broker.takr_bps=1,2"], "Did you mean 'taker_bps'"),
        (["--grid", "agent.params.lookbak=1,2"], "Did you mean 'lookback'"),
        (["--grid", "lookback=1,2"], "agent.params.lookback"),
        (["--grid", f"{LOOKBACK}=3,2,0"], f"With {LOOKBACK}=0"),
        (["--grid", "broker.leverage=1,0"], "broker.leverage"),
        (["--grid", f"{LOOKBACK}=1..10001"], "the limit is 10,000"),
        (["--grid", f"{LOOKBACK}=1,2", "--rank-by", "sharp"], "Did you mean 'sharpe'"),
        (["--grid", f"{LOOKBACK}=1,2", "--id", "a.b"], "sweep id"),
        (["--grid", f"{LOOKBACK}=1,2", "--train", "4d"], "--test"),
        (["--grid", f"{LOOKBACK}=1,2", "--train", "12d", "--test", "1d"], "Shorten --train"),
        (["--grid", f"{LOOKBACK}=1..100", "--train", "1d", "--test", "1h"], "the limit is 10,000"),
        (["--grid", "market.end=2025-01-09", "--train", "4d", "--test", "1d"], "cannot set market.end"),
    ],
)
def test_bad_input_is_refused_before_anything_is_queued(spec, monkeypatch, options, expected):
    monkeypatch.setenv("BACKTAPE_LAUNCHER", "none")
    before = backtape.runs(), backtape.list_sweeps()
    refused = cli("sweep", spec, *options)
    assert refused.code == 2 and expected in refused.err
    assert (backtape.runs(), backtape.list_sweeps()) == before


def test_an_id_is_not_reused_for_another_sweep_or_over_a_run(spec, worker):
    backtape.sweep(spec, {LOOKBACK: [2]}, sweep_id="taken")
    agent = spec.with_name("agent.py")
    agent.write_text(agent.read_text().replace("* 20", "* 10"))
    with pytest.raises(backtape.ConflictError, match="another grid, spec, agent or data"):
        backtape.sweep(spec, {LOOKBACK: [2]}, sweep_id="taken")
    backtape.run(spec, run_id="mine-2")
    with pytest.raises(backtape.ConflictError, match="mine-2"):
        backtape.sweep(spec, {LOOKBACK: [2, 3]}, sweep_id="mine")
    assert state_of("mine-1") is None


def test_a_failed_variant_has_no_figures_and_alone_is_run_again(spec, worker):
    command = ["sweep", spec, "--grid", "agent.params.outage=10,0,1", "--json"]
    first = cli(*command)
    failed = first.json["variants"][-1]
    assert (first.code, first.json["status"]) == (1, "partial") and "signal service is down" in first.err
    assert (failed["status"], failed["rank"], failed["metrics"]) == ("error", None, None)
    done = [state_of(variant["run_id"]) for variant in first.json["variants"][:2]]
    second = cli(*command)
    assert second.code == 0 and "of which 2 are done" in second.err
    assert [state_of(state.run_id) for state in done] == done


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_continues_without_redoing_what_is_finished(spec, monkeypatch, number):
    sweep_id = f"cut-{number}"
    command = ["sweep", str(spec), "--grid", f"{LOOKBACK}=2..5", "--id", sweep_id, "--json"]
    monkeypatch.setenv("HOLD_LOOKBACK", "4")
    with worker_thread(), subprocess.Popen([*COMMAND, *command], stdout=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: state_of(f"{sweep_id}-4") and state_of(f"{sweep_id}-3").ticks_done, "two", every_s=0.1)
        finally:
            process.send_signal(number)
        assert process.wait() == (1 if number == signal.SIGINT else -number)
    done = [state_of(f"{sweep_id}-{variant}") for variant in (1, 2)]
    left = {state_of(f"{sweep_id}-{variant}").status for variant in (3, 4)}
    assert left == {"cancelled" if number == signal.SIGINT else "queued"}
    monkeypatch.delenv("HOLD_LOOKBACK")
    with worker_thread():
        report = cli(*command).json
    assert [state_of(state.run_id) for state in done] == done
    for variant in report["variants"]:
        assert variant["digest"] == alone(spec, variant["settings"]).digest


def test_a_stopped_or_removed_variant_is_not_ranked(spec, worker):
    backtape.sweep(spec, {LOOKBACK: [2, 3, 4]}, sweep_id="edited")
    on_bus(lambda bus: change_state(bus, "edited-1", lambda state: replace(state, stop_requested=True)))
    assert cli("rm", "edited-2").code == 0
    result = backtape.load_sweep("edited")
    assert [(each.rank, each.status) for each in result.variants] == [
        (1, "complete"),
        (None, "altered"),
        (None, "missing"),
    ]
    assert result.status == "partial"
    assert cli("sweeps", "edited", "--rm", "--json").json == {"removed": "edited", "runs": 2}
    assert state_of("edited-3") is None and cli("sweeps", "edited").code == 2


def test_there_is_one_question_for_the_cost_of_what_is_left(spec, home, worker):
    """On a bus of its own, since estimates learn from the runs that other tests leave."""
    questions = []
    with StandIn() as endpoint:
        skilled = replace(load_spec(spec), agent=backtape.AgentSpec(skill=DEMO_SKILL, every="6d"))
        skilled = replace(skilled, model=endpoint.model(usd_per_million_input=200))
        grid = {"broker.taker_bps": [1, 2, 3, 4]}
        assert not backtape.estimate(skilled).needs_confirmation
        with pytest.raises(backtape.InputError, match="estimated cost"):
            backtape.sweep(skilled, grid, sweep_id="dear")
        assert not endpoint.requests and state_of("dear-1") is None
        for _ in range(2):
            result = backtape.sweep(skilled, grid, sweep_id="dear", yes=lambda text: not questions.append(text))
        assert result.status == "complete" and len(questions) == 1


def test_a_sample_of_agent_classes_runs_on_local_workers(spec, pool):
    class Holder:
        def decide(self, ctx):
            if not ctx.position().qty:
                ctx.buy(qty=1)

    def idle(ctx):
        pass

    grid = {"agent.python": [Holder, idle], "broker.cash": range(1_000, 9_000, 100)}
    result = backtape.sweep(spec, grid, sample=6, seed=3, rank_by="total_return_pct")
    assert result.status == "complete" and len(result.variants) == 6
    traded = {(each.settings["agent.python"], each.metrics["total_fees_usd"] > 0) for each in result.variants}
    assert traded == {("Holder #1", True), ("idle #2", False)}
