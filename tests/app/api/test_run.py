import asyncio

import pandas as pd
import pytest

import backtape
from support.projects import write_project


class Flipper:
    def decide(self, ctx):
        if ctx.position().qty:
            ctx.close()
        else:
            ctx.buy(qty=1)


class FailsOnRedBars:
    async def decide(self, ctx):
        await asyncio.sleep(0)
        if ctx.bar().close < ctx.bar().open:
            raise ValueError("red")


@pytest.fixture
def spec_for(tmp_path):
    bars = pd.read_csv(write_project(tmp_path).with_name("bars.csv"), index_col="time", parse_dates=True)
    return lambda agent: backtape.Spec(
        market=backtape.MarketSpec(bars={"BTC": bars}),
        broker=backtape.BrokerSpec(slippage_bps_per_million=0),
        agent=backtape.AgentSpec(python=agent),
    )


def test_a_frame_and_an_object_give_what_the_files_give(tmp_path, spec_for):
    result = backtape.run(spec_for(Flipper()))
    assert result.metrics == backtape.run(tmp_path / "spec.toml").metrics
    assert list(result.fills.price) == [100, 101, 103, 102, 99, 98, 104, 107, 105]
    assert result.trades.closed_at.isna().tolist() == [False] * 4 + [True]
    assert result.equity.index[0] == pd.Timestamp("2025-01-01T01:00Z")
    assert result.equity.equity.iloc[-1] == pytest.approx(result.metrics["final_equity_usd"])
    assert result.events[-1].type == "run_completed"
    assert backtape.replay(result.run_id, agent=True).digest == result.digest
    loaded = backtape.load(result.run_id)
    for name in ("equity", "trades", "fills"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name))


async def test_it_works_inside_a_running_loop_as_in_a_notebook(spec_for):
    assert backtape.run(spec_for(Flipper)).digest == (await backtape.run_async(spec_for(Flipper))).digest


def test_progress_and_failed_decisions_can_be_listened_to(spec_for):
    progress, failures = [], []
    backtape.run(spec_for(FailsOnRedBars), on_progress=lambda *done: progress.append(done), on_error=failures.append)
    assert progress[-1] == (10, 10)
    assert [failure.error for failure in failures] == ["ValueError: red"] * 4


def test_a_run_that_ends_early_raises_and_keeps_its_figures(tmp_path):
    with pytest.raises(backtape.RunUnfinishedError, match="10 decisions failed in a row") as raised:
        backtape.run(write_project(tmp_path, "def Agent(ctx):\n    raise KeyError(1)\n", closes=[100] * 30))
    assert (raised.value.status, raised.value.result.metrics["total_ticks"]) == ("error", 10)


def test_a_fill_leads_back_to_its_decision(tmp_path):
    result = backtape.run(write_project(tmp_path))
    snapshot = backtape.audit(result.run_id, fill=result.fills.seq[2])
    assert snapshot == backtape.audit(result.run_id, "2025-01-01T03:30:00Z")
    assert (snapshot.notes, [fill.price for fill in snapshot.fills]) == (["flat, so buying"], [103])
    assert [bar.close for bar in snapshot.seen.bars["BTC"]] == [100, 101, 103]


def test_an_undefined_metric_of_ones_own_is_null(tmp_path):
    run_id = backtape.run(write_project(tmp_path)).run_id
    rebuilt = backtape.rebuild(run_id, metrics={"nan": lambda _: float("nan"), "most": lambda run: run.fills.seq.max()})
    assert (rebuilt.ok, rebuilt.runs[0].metrics["nan"], rebuilt.runs[0].metrics["most"]) == (True, None, 29)


def test_every_public_name_imports():
    assert all(callable(getattr(backtape, name)) for name in backtape.__all__)
