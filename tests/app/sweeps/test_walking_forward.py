import math

import numpy as np
import pandas as pd
import pytest

import backtape
from backtape.adapters.specs import load_spec, with_settings
from backtape.engine.market.columns import BarTable
from backtape.events.times import DAY_MS, to_ms
from backtape.sweeps.windows import WalkForward, windows_of
from support.cli import cli

GRID = {"agent.params.lookback": [2, 12], "agent.params.side": [1, -1]}


def over(spec, settings, start, end):
    return backtape.run(with_settings(load_spec(spec), settings | {"market.start": start, "market.end": end}))


def test_each_window_tests_the_best_of_its_training_and_the_tests_compound(spec, worker):
    result = backtape.sweep(spec, GRID, train="5d", test="3d")
    spans = [(window.train_start[5:10], window.test_start[5:10], window.test_end[5:10]) for window in result.windows]
    assert spans == [("01-02", "01-07", "01-10"), ("01-05", "01-10", "01-13"), ("01-08", "01-13", "01-14")]
    tests = []
    for window in result.windows:
        trained = [(over(spec, each.settings, window.train_start, window.test_start), each) for each in window.variants]
        _, best = max(trained, key=lambda pair: pair[0].metrics["sharpe"])
        tests.append(over(spec, best.settings, window.test_start, window.test_end))
        assert (window.test.settings, window.test.digest) == (best.settings, tests[-1].digest)

    steps = pd.concat([test.equity["equity"] / test.equity["equity"].shift(fill_value=10_000) for test in tests])
    equity = 10_000 * steps.cumprod()
    daily = steps.groupby(np.arange(len(steps)) // 24).prod() - 1
    joined = result.out_of_sample
    assert result.equity["equity"].tolist() == pytest.approx(equity.tolist())
    assert joined["total_ticks"] == 7 * 24 and result.equity.index.is_unique
    assert joined["total_return_pct"] == pytest.approx(equity.iloc[-1] / 100 - 100)
    assert joined["sharpe"] == pytest.approx(daily.mean() / daily.std() * math.sqrt(365))
    assert joined["max_drawdown_pct"] == pytest.approx(100 - 100 * (equity / equity.cummax().clip(10_000)).min())
    whole = over(spec, {}, result.windows[0].test_start, result.windows[-1].test_end)
    assert result.equity["buy_and_hold"].tolist() == pytest.approx(whole.equity["buy_and_hold"].tolist())
    assert joined["buy_and_hold_return_pct"] == pytest.approx(whole.metrics["buy_and_hold_return_pct"])
    assert (joined["open_trades_dropped"], result.status, result.best) == (2, "complete", None)
    assert result.table["stage"].tolist() == (["train"] * 4 + ["test"]) * 3


def daily_bars(closes):
    days = pd.bdate_range("2025-03-03", periods=len(closes))
    return pd.DataFrame({"date": days, **dict.fromkeys(("open", "high", "low", "close"), closes), "volume": 1})


def idle(ctx):
    pass


def test_buy_and_hold_is_held_through_a_split_and_a_dividend_at_the_windows_edges(worker):
    actions = pd.DataFrame(
        {"symbol": "ACME", "date": ["2025-03-06", "2025-03-07"], "split": [2, 1], "dividend": [0, 3]}
    )
    market = {"kind": "spot", "calendar": "XNYS", "bars": {"ACME": daily_bars([90, 95, 100, 55, 57])}}
    spec = {"market": market | {"actions": actions}, "agent": {"python": idle}}
    result = backtape.sweep(spec, {"broker.cash": [1_000]}, train="2d", test="1d")
    assert result.equity["buy_and_hold"].tolist() == pytest.approx([1_000, 1_100, 1_200])
    assert any("No test window has more than 1 tick" in warning for warning in result.warnings)


def test_buy_and_hold_starts_afresh_when_the_pick_changes_market(worker):
    def holder(ctx):
        if not ctx.position().qty:
            ctx.buy(qty=1)

    first = daily_bars([10, 11, 12, 13, 14, 20, 20, 20, 20, 15, 15, 15, 15, 15, 15])
    second = daily_bars([500, 500, 500, 500, 500, 500, 500, 550, 560, 570, 600, 600, 600, 600, 720])
    spec = {"market": {"kind": "spot", "calendar": "XNYS"}, "agent": {"python": holder}}
    grid = {"market.bars": [{"ACME": first}, {"ACME": second}]}
    result = backtape.sweep(spec, grid, train="7d", test="7d", rank_by="total_return_pct")
    assert [window.test.number for window in result.windows] == [1, 2]
    assert result.out_of_sample["buy_and_hold_return_pct"] == pytest.approx(100 * (15 / 20 * 720 / 600 - 1))


def test_a_pick_does_not_depend_on_what_comes_after_its_training(spec, worker):
    before = backtape.sweep(spec, GRID, train="5d", test="7d")
    bars = pd.read_csv(spec.with_name("bars.csv"))
    bars.loc[6 * 24 :, ["open", "high", "low", "close"]] = bars.loc[6 * 24 :, ["open", "high", "low", "close"]][
        ::-1
    ].values
    bars.to_csv(spec.with_name("bars.csv"), index=False)
    after = backtape.sweep(spec, GRID, train="5d", test="7d")
    assert [each.digest for each in after.windows[0].variants] == [each.digest for each in before.windows[0].variants]
    assert after.out_of_sample["sharpe"] != before.out_of_sample["sharpe"]


def test_the_command_shows_the_windows_and_warns_of_a_blind_pick_and_no_warm_up(spec, worker):
    spec.write_text(spec.read_text().replace("warmup = 24", ""))
    shown = cli("sweep", spec, "--grid", "agent.params.side=0", "--train", "7d", "--test", "3d", "--anchored")
    assert shown.code == 0 and "2025-01-08  2025-01-11" in shown.out and "Out of sample" in shown.out
    assert "No variant had a sharpe in training window 1, 2" in shown.err and "market.warmup is 0" in shown.err


def test_there_is_no_joined_result_while_a_window_lacks_its_test(spec, worker):
    result = backtape.sweep(spec, {"agent.params.outage": [10]}, train="7d", test="5d")
    assert (result.status, result.windows[0].test, result.out_of_sample) == ("partial", None, None)
    assert "no pick" in cli("sweeps", result.sweep_id).out
    with pytest.raises(backtape.ConflictError):
        _ = result.equity


@pytest.mark.parametrize("anchored", [False, True])
def test_every_session_is_tested_once_across_weekends_and_a_clock_change(anchored):
    days = pd.bdate_range("2025-02-20", "2025-03-28")
    open_at, close_at = (
        np.array([to_ms((day + pd.Timedelta(hours=hours)).tz_localize("America/New_York")) for day in days])
        for hours in (9.5, 16)
    )
    table = BarTable(open_at, close_at, *[np.ones(len(days))] * 5)
    windows = windows_of(WalkForward(10 * DAY_MS, DAY_MS, anchored), [table], int(open_at[0]), int(close_at[-1]))
    tested = [np.flatnonzero((open_at >= each.test_at) & (close_at <= each.end_at)).tolist() for each in windows]
    assert all(tested) and np.concatenate(tested).tolist() == [*range(7, len(days))]
    assert (len({window.train_at for window in windows}) == 1) == anchored
