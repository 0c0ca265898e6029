import asyncio

import pytest

import backtape
from support.projects import write_project

LONG = [100 + n % 7 for n in range(40_000)]


async def test_a_stream_yields_the_committed_events(tmp_path):
    stream = backtape.stream(write_project(tmp_path))
    assert [event async for event in stream] == stream.result.events
    fills = [event async for event in backtape.stream(tmp_path / "spec.toml", types="fill")]
    assert fills == [event async for _, event in backtape.subscribe(stream.run_id, types="fill")]
    assert len(fills) == 9


async def test_a_slow_consumer_holds_the_run_back_and_leaving_cancels_it(tmp_path):
    reached = [0]
    stream = backtape.stream(write_project(tmp_path, closes=LONG), on_progress=lambda done, _: reached.append(done))
    async for _ in stream:
        for _ in range(30):
            before = reached[-1]
            await asyncio.sleep(1)
            if before == reached[-1] > 0:
                break
        break
    assert backtape.status(stream.run_id).status == "cancelled"
    assert 0 < reached[-1] < len(LONG) * 0.6
    assert backtape.replay(stream.run_id).ok


async def test_a_failed_run_raises_after_its_events(tmp_path):
    seen = []
    with pytest.raises(backtape.RunUnfinishedError):
        async for event in backtape.stream(write_project(tmp_path, "def Agent(ctx):\n    1 / 0\n"), "decision_failed"):
            seen.append(event)
    assert len(seen) == 10


async def test_a_subscriber_can_wait_for_a_run_that_has_not_begun(tmp_path):
    async def listen():
        return [event.type async for _, event in backtape.subscribe("awaited", types=["fill", "run_completed"])]

    listener = asyncio.create_task(listen())
    await asyncio.sleep(0.2)
    await backtape.run_async(write_project(tmp_path), run_id="awaited")
    assert await listener == ["fill"] * 9 + ["run_completed"]
