"""What a run began with still holds in its forks, its extensions, their estimates and a job's catch-up."""

import msgspec
import pandas as pd
import pytest
import structlog

import backtape
from backtape.adapters.data import load_market
from backtape.adapters.specs import load_spec
from backtape.api.event_loop import in_session
from backtape.events.errors import InputError
from backtape.events.times import to_ms
from backtape.jobs.plan import estimate_job, plan_job
from backtape.jobs.request import read_request, with_data
from backtape.jobs.tape import Tape, cut_of, store_tape
from backtape.service.lifecycle.create import prepare_market
from backtape.service.lifecycle.fork import estimate_fork
from backtape.service.lifecycle.resume import estimate_extension
from backtape.service.store.segments import store_segments

MODEL = {"name": "unused", "usd_per_million_input": 1, "usd_per_million_output": 1}


class Mondays:
    @backtape.features
    def signals(self, bars):
        return {"wake": bars.index.day_of_week == 0}

    def decide(self, ctx):
        ctx.note(ctx.file("weights").decode())


def bars(prices, step="D"):
    times = pd.date_range("2025-01-01", periods=len(prices), freq=step, tz="UTC")
    return pd.DataFrame({"time": times, "symbol": "A", **dict.fromkeys(("open", "high", "low", "close"), prices)})


@pytest.fixture
def spec(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "unused")
    (tmp_path / "weights").write_text("1")
    market = {"bars": bars([100] * 120), "kind": "spot"}
    return {"market": market, "agent": {"python": Mondays, "files": [tmp_path / "weights"]}, "model": MODEL}


def test_a_fork_changes_only_what_it_is_told_to(spec):
    spec["agent"] |= {"every": "1mo", "on_failure": "fail", "max_failures_in_a_row": 3}
    spec["broker"] = {"min_fee": 1, "symbols": {"A": {"lot": 1}}}
    spec["model"] = MODEL | {"named": {"quick": MODEL}}
    parent = backtape.run(spec)
    fork = backtape.fork(parent.run_id, "2025-02-10", {"broker.taker_bps": 1, "model.max_usd": 9})
    (forked,) = (event.config for event in fork.events if event.type == "run_forked")
    broker = msgspec.structs.replace(parent.config.broker, taker_bps=1)
    assert forked == msgspec.structs.replace(parent.config, broker=broker)
    assert [f"{at:%F}" for at in fork.decisions["at"]] == ["2025-02-01", "2025-03-01", "2025-04-01", "2025-05-01"]


def test_estimates_count_only_the_ticks_that_wake_the_agent(spec):
    whole, job = load_spec(spec), read_request(load_spec(spec), "wakes")
    run_id = backtape.run(spec, settings={"market.end": "2025-01-31"}).run_id

    async def decisions(session):
        async with (bus := session.bus).content.pinned():
            plan = await plan_job(bus, await with_data(bus, job, None), [])
            estimates = (
                await estimate_fork(bus, run_id, to_ms("2025-01-15"), {}),
                await estimate_extension(bus, run_id, whole.market),
                await estimate_job(bus, plan, job.agent),
            )
        return [each.decisions for each in estimates]

    assert in_session(decisions) == [2, 13, 17]
    with structlog.testing.capture_logs() as logs:
        assert backtape.extend(run_id, spec).metrics["total_decisions"] == 17
    assert [log for log in logs if log["log_level"] == "warning"] == []


def test_a_job_of_format_1_reads_its_newer_data_by_that_format(spec):
    months = bars([100, 100, 50, 50], "MS").assign(open=[100, 100, 100, 50], high=[100, 100, 100, 50])
    spec["market"] = {"bars": months, "kind": "spot", "adjusted": "none"}
    older = load_spec(spec | {"market": spec["market"] | {"bars": months[:2]}}).market
    split = pd.DataFrame({"time": ["2025-03-17"], "symbol": "A", "split": 2})
    older = msgspec.structs.replace(older, actions=split)
    spec["market"]["actions"] = split
    asked = read_request(load_spec(spec), "format 1")

    async def read(session):
        async with (bus := session.bus).content.pinned():
            prepared = prepare_market(older, data := load_market(older), version=1)
            segments = await store_segments(bus, prepared.replayer)
            tape = Tape(cut=cut_of(older, data), market=prepared.config, segments=segments, days=(), warnings=())
            with pytest.raises(InputError, match="falls inside a bar"):
                await with_data(bus, asked, None)
            return await with_data(bus, asked, await store_tape(bus, tape))

    assert [action.split for action in in_session(read).data.actions] == [2]
