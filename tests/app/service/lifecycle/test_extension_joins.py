"""Wherever the join falls, and whichever part the files hold, newer data gives the run that goes straight through."""

import asyncio
import os
import random

import pandas as pd
import pytest

import backtape
from backtape.adapters.bus import connect
from backtape.events.errors import InputError
from backtape.service.store.segments import load_segments
from backtape.service.store.stored_run import read_run
from support.workers import worker_thread

START = pd.Timestamp("2025-03-03", tz="UTC")
UNUSED_MODEL = {"name": "unused", "usd_per_million_input": 0, "usd_per_million_output": 0}
HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)


@pytest.fixture
def worker(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "unused")
    with worker_thread():
        yield


class Reader:
    """Trades on all that it is shown, in sizes that do not depend on its cash."""

    def decide(self, ctx):
        for symbol in ctx.symbols:
            if ctx.bar(symbol) is None:
                continue
            scores = sum(row["score"] for row in ctx.data("scores", symbol, n=3))
            qty = 1 + (len(ctx.news) + scores + round(ctx.sma(3, symbol) or 0)) % 4
            if ctx.position(symbol).qty > 8:
                ctx.sell(symbol, qty=qty)
            else:
                ctx.buy(symbol, qty=qty)


def bars_of(rng, symbol, times, splits):
    price, rows = 100.0, []
    for time in times:
        price /= splits.get(time, 1)
        close = price * rng.uniform(0.985, 1.015)
        rows.append((time, symbol, price, max(price, close) * 1.002, min(price, close) * 0.998, close, 1e6))
        price = close
    return pd.DataFrame(rows, columns=["time", "symbol", "open", "high", "low", "close", "volume"])


def words(rng, times, step):
    """Many fall within the news delay of a close, or on one."""
    published = sorted(
        time - pd.Timedelta(seconds=rng.choice([0, 30, 90])) + step * rng.choice([0, 0.9]) for time in times
    )
    return {
        "news": pd.DataFrame({"time": published, "title": [f"Story {number}" for number in range(len(times))]}),
        "scores": pd.DataFrame({"time": published, "symbol": rng.choice("AB"), "score": range(len(times))}),
    }


def perpetuals(rng):
    times = list(pd.date_range(START, periods=36, freq="2h"))
    kept = {"A": times, "B": [time for index, time in enumerate(times) if index % 7 != 3]}
    funding = [(time, symbol, rng.uniform(-0.001, 0.001)) for time in times[::2] for symbol in "AB"]
    return (
        {},
        times,
        {
            "bars": pd.concat([bars_of(rng, symbol, own, {}) for symbol, own in kept.items()]),
            "funding": pd.DataFrame(funding, columns=["time", "symbol", "rate"]),
            **words(rng, times, 2 * HOUR),
        },
    )


def shares(rng):
    times = list(pd.bdate_range(START, periods=20))
    splits = dict.fromkeys(times[3::4], 2)
    actions = [(time, "A", 2, 0) for time in splits] + [(time, "B", 0, 0.5) for time in times[1::2]]
    return (
        {"kind": "spot", "calendar": "XNYS", "adjusted": "none"},
        times,
        {
            "bars": pd.concat([bars_of(rng, "A", times, splits), bars_of(rng, "B", times, {})]),
            "actions": pd.DataFrame(actions, columns=["time", "symbol", "split", "dividend"]),
            **words(rng, times, DAY),
        },
    )


def spec_of(settings, frames, since=START - 9 * DAY, until=START + 99 * DAY):
    own = {key: frame[(frame.time >= since) & (frame.time < until)] for key, frame in frames.items()}
    table = {"source": own.pop("scores"), "known_at": "time", "delay": "5m"}
    market = settings | {key: frame for key, frame in own.items() if len(frame)} | {"data": {"scores": table}}
    return {"market": market, "agent": {"python": Reader}}


def parts(settings, frames, joins, only_the_new_part):
    sinces = [START - 9 * DAY, *(joins if only_the_new_part else [START - 9 * DAY] * len(joins))]
    return [spec_of(settings, frames, *span) for span in zip(sinces, [*joins, START + 99 * DAY], strict=True)]


@pytest.mark.parametrize("only_the_new_part", [False, True])
@pytest.mark.parametrize("market", [perpetuals, shares])
@pytest.mark.parametrize("seed", range(20 if os.environ.get("BACKTAPE_SOAK") else 1))
def test_an_extended_run_has_the_fills_and_metrics_of_a_straight_one(seed, market, only_the_new_part):
    rng = random.Random(seed)
    settings, times, frames = market(rng)
    joins = [times[start + rng.randrange(2)] for start in range(3 + seed % 4, len(times) - 4, len(times) // 4)]
    straight = backtape.run(spec_of(settings, frames))
    first, *later = parts(settings, frames, joins, only_the_new_part)
    run_id = backtape.run(first).run_id
    for spec in later:
        extended = backtape.extend(run_id, spec)
    assert len(straight.fills) > len(times)
    assert_same(extended, straight)
    assert not [warning for warning in extended.warnings if "already played" in warning]
    assert backtape.replay(run_id).ok


def assert_same(result, straight):
    pd.testing.assert_frame_equal(result.fills.drop(columns="seq"), straight.fills.drop(columns="seq"))
    assert result.metrics == {
        name: pytest.approx(value) if isinstance(value, float) else value for name, value in straight.metrics.items()
    }


@pytest.mark.parametrize("only_the_new_part", [False, True] if os.environ.get("BACKTAPE_SOAK") else [True])
@pytest.mark.parametrize("market", [perpetuals, shares])
def test_so_has_a_job_that_catches_up(market, only_the_new_part, worker):
    settings, times, frames = market(random.Random(0))
    frames["benchmark"] = bars_of(random.Random(1), "INDEX", times, {})
    joins = [START + DAY] if market is perpetuals else [times[7], times[8]]  # one bar
    specs = parts(settings, frames, joins, only_the_new_part)
    for spec in specs:
        job = backtape.run_job(spec | {"models": [UNUSED_MODEL]}, name=f"{market.__name__} {only_the_new_part}")
    straight = backtape.run(spec_of(settings, frames))
    assert straight.metrics["benchmark_return_pct"] != straight.metrics["buy_and_hold_return_pct"]
    assert_same(backtape.load(job.leaderboard.models[0].run_id), straight)
    assert job.leaderboard.benchmark.total_return_pct == pytest.approx(straight.metrics["benchmark_return_pct"])


def test_an_import_keeps_all_that_an_extension_needs(tmp_path):
    settings, times, frames = perpetuals(random.Random(0))
    late = pd.DataFrame({"time": [times[10] - pd.Timedelta(seconds=1)], "title": ["Not yet known at the join"]})
    frames["news"] = pd.concat([frames["news"], late]).sort_values("time")
    frames |= {"mark": frames["bars"], "benchmark": bars_of(random.Random(1), "INDEX", times, {})}
    (tmp_path / "weights").write_text("1")
    first, newer = parts(settings, frames, [times[10]], only_the_new_part=True)
    first["agent"]["files"] = [tmp_path / "weights"]
    backtape.export_run(run_id := backtape.run(first).run_id, tmp_path / "run.backtape")
    backtape.remove(run_id)
    backtape.import_run(tmp_path / "run.backtape")
    extended = backtape.extend(run_id, newer, yes=True)
    assert_same(extended, backtape.run(spec_of(settings, frames)))
    assert list(extended.config.agent.files) == ["weights"] and backtape.verify(run_id).ok


def test_a_file_of_one_bar_extends_a_run_and_another_delay_repeats_no_row():
    settings, times, frames = shares(random.Random(0))
    run_id = backtape.run(spec_of(settings, frames, until=times[7])).run_id
    newer = spec_of(settings, frames, until=times[8])
    newer["market"]["bars"] = frames["bars"][frames["bars"].time == times[7]]
    newer["market"]["data"]["scores"]["delay"] = "6m"
    straight = backtape.run(spec_of(settings, frames, until=times[8]))
    assert backtape.extend(run_id, newer).metrics == straight.metrics

    shown = backtape.audit(run_id, times[8]).seen.rows
    assert len(shown) >= 4 and {row.table for row in shown} == {"scores"}

    async def scores():
        async with connect() as bus:
            refs = (await read_run(bus, run_id)).segments
            return [
                row.values["score"]
                async for _, own in load_segments(bus, refs)
                for tick in own.ticks
                for row in tick.rows
            ]

    assert (seen := asyncio.run(scores())) == list(range(max(len(seen), 7)))


def test_a_rate_that_only_the_newer_files_have_for_an_earlier_bar_is_left_out_with_a_warning():
    settings, times, frames = perpetuals(random.Random(0))
    lagging = frames | {"funding": frames["funding"][frames["funding"].time < times[7]]}
    run_id = backtape.run(spec_of(settings, lagging, until=times[10])).run_id
    warnings = backtape.extend(run_id, spec_of(settings, frames)).warnings
    assert any("already played without them (2, the first for A at 2025-03-03T16:00:00Z)" in each for each in warnings)


def test_an_extension_cannot_bring_a_table_or_marks_that_the_run_began_without():
    settings, times, frames = perpetuals(random.Random(0))
    run_id = backtape.run(spec_of(settings, frames, until=times[10])).run_id
    spec = spec_of(settings, frames)
    with pytest.raises(InputError, match=r"market\.mark: the run began without mark prices for A"):
        backtape.extend(run_id, spec | {"market": spec["market"] | {"mark": frames["bars"]}})
    spec["market"]["data"]["more"] = spec["market"]["data"]["scores"]
    with pytest.raises(InputError, match=r"market\.data\.more: the run began without this table"):
        backtape.extend(run_id, spec)
