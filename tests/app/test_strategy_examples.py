"""The shipped strategies, and the new orders through a run's whole life."""

import runpy
import shutil

import pandas as pd
import pytest

import backtape
from backtape.events.times import to_ms
from support.shared_data import ROOT


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    for name in ("strategies", "margin"):
        shutil.copytree(ROOT / "examples" / name, folder / name, ignore=shutil.ignore_patterns("data"))
    runpy.run_path(str(folder / "strategies" / "make_data.py"))
    return folder


@pytest.mark.parametrize(
    ("name", "exit_kind"), [("rotation", "target"), ("trend", "trailing_stop"), ("pair", "target")]
)
def test_each_strategy_trades_and_is_never_refused(examples, name, exit_kind):
    result = backtape.run(examples / "strategies" / f"{name}.toml")
    assert result.metrics["total_trades"] > 5 and set(result.trades["exit_kind"].dropna()) == {exit_kind}
    assert (result.metrics["rejections_by_rule"], result.metrics["failed_decisions"]) == ({}, 0)


def test_the_exchanges_terms_load_and_apply(examples):
    folder = examples / "margin"
    (folder / "data").mkdir()
    bars = pd.read_csv(examples / "strategies" / "data" / "AAA.csv")
    bars["date"] = pd.date_range("2024-01-01", periods=len(bars), freq="1h")
    for name in ("btc-1h", "btc-1h-mark"):
        bars.to_csv(folder / "data" / f"{name}.csv", index=False)
    pd.DataFrame({"time": bars["date"], "rate": 0.0001}).to_csv(folder / "data" / "btc-funding.csv", index=False)
    result = backtape.run(folder / "binance-btc.toml")
    assert (result.config.broker.margin, result.config.market.marked) == ("isolated", ("BTC",))
    assert len(result.fills) and all(round(qty, 3) == qty for qty in result.fills["qty"])


def trend(examples, **market):
    bars = {"AAA": str(examples / "strategies" / "data" / "AAA.csv")}
    return {
        "market": {"kind": "margin", "bars": bars, **market},
        "broker": {"borrow_rate_pct": 5, "max_volume_pct": 0.005, "min_fee": 1},
        "agent": {"python": f"{examples}/strategies/agents.py:Trend"},
    }


def test_trails_targets_and_interest_survive_an_extension_a_fork_and_a_replay(examples):
    whole = backtape.run(trend(examples))
    trade = whole.trades.iloc[2]
    midway = (trade["opened_at"] + (trade["closed_at"] - trade["opened_at"]) / 2).floor("D").to_pydatetime()
    part = backtape.run(trend(examples, end=midway))
    extended = backtape.extend(part.run_id, trend(examples))
    forked = backtape.fork(whole.run_id, midway, {"agent.seed": 1})
    for other in (extended, forked):
        pd.testing.assert_frame_equal(other.trades, whole.trades)
        assert other.metrics["final_equity_usd"] == whole.metrics["final_equity_usd"]
        assert backtape.replay(other.run_id).error is None
    assert whole.metrics["total_interest_usd"] > 0 and whole.fills["remaining"].notna().any()


class Watcher:
    def decide(self, ctx):
        if ctx.orders:
            ctx.note(ctx.orders[-1].price)
        elif not ctx.position():
            ctx.target(weight=-1 if len(ctx.trades) % 2 else 1)
            ctx.protect(trail_pct=15)


def test_the_audit_shows_the_level_that_a_trail_had_at_that_tick(examples):
    result = backtape.run(trend(examples) | {"broker": {}, "agent": {"python": Watcher}})
    seen = [(event.at, float(event.notes[0])) for event in result.events if event.type == "decision" and event.notes]
    assert len({level for _, level in seen}) > 10
    for at, level in seen[::70]:
        assert float(backtape.audit(result.run_id, at=to_ms(at)).portfolio.orders[-1].price) == level


@pytest.mark.parametrize(
    ("broker", "words"),
    [
        ({"symbols": {"AAB": {"lot": 1}}}, "broker.symbols.AAB gives terms for a symbol that is not in the data"),
        (
            {"symbols": {"AAA": {"margin_tiers": [[0, 0.01], [900, 0.02], [500, 0.03]]}}},
            r"margin_tiers\[2\] begins at 500",
        ),
        ({"symbols": {"AAA": {"margin_tiers": [[0, 0.02], [900, 0.01]]}}}, r"margin_tiers\[1\] has the rate 0.01"),
        ({"symbols": {"AAA": {"margin_tiers": [[100, 0.02]]}}}, "must begin at a notional of 0"),
        ({"symbols": {"AAA": {"leverage": 100}}}, "broker.symbols.AAA.leverage 100 puts up"),
        ({"margin": "isolated"}, "only perpetuals"),
    ],
)
def test_terms_that_cannot_hold_are_refused_before_anything_is_stored(examples, broker, words):
    with pytest.raises(backtape.InputError, match=words):
        backtape.run(trend(examples) | {"broker": broker}, run_id="bad-terms")
    with pytest.raises(backtape.NotFoundError):
        backtape.status("bad-terms")
