import asyncio

import msgspec
import pytest

from backtape.adapters.stress.results import STRESS
from backtape.events.errors import DamageError, InputError, NotFoundError
from backtape.service.session import open_session
from backtape.stress import FaultSpec, Target, history, run_async
from backtape.stress.history import list_stress_runs, read_stress_run
from support.stress_targets import scenario, taking


async def test_results_read_back_from_the_bus_and_then_from_the_cache(home, monkeypatch):
    monkeypatch.setattr(history, "FAULTS_PER_EVENT", 2)
    fault = FaultSpec(probability=1, kinds=("abort",))
    first = await run_async(scenario(taking(0), kind="chaos", duration=0.05, recovery=0.05, drain=60, fault=fault))
    second = await run_async(scenario(taking(0), duration=0.01))
    assert first.stored
    async with open_session() as session:
        assert await list_stress_runs(session) == [second.summary, first.summary]

        stream = session.bus.client.jetstream()
        events = [msgspec.json.decode((await stream.get_msg(STRESS, seq)).data) for seq in range(1, 6)]
        assert [event["type"] for event in events[2:]] == ["faults_injected", "scenario_finished", "stress_finished"]
        assert [fault["request"] for event in events[:3] for fault in event["faults"]] == [0, 1, 2, 3, 4]

        owner = f"stress.{first.summary.id}"
        await session.cache.save(owner, "stale", {"run": b"{}"})
        assert await read_stress_run(session, first.summary.id) == first
        await stream.purge_stream(STRESS, subject=f"backtape.{owner}.scenario_finished")
        assert await read_stress_run(session, first.summary.id) == first
        await session.cache.save(owner, "stale", {"run": b"{}"})
        with pytest.raises(DamageError, match="had 1 scenarios, and the bus holds 0"):
            await read_stress_run(session, first.summary.id)


async def test_an_empty_bus_has_no_stress_runs(home):
    async with open_session() as session:
        assert await list_stress_runs(session) == []
        with pytest.raises(NotFoundError):
            await read_stress_run(session, "absent")
        with pytest.raises(InputError, match="not a valid stress run id"):
            await read_stress_run(session, "*")


async def test_a_cancelled_run_removes_its_scratch_stream(bus):
    async def streams():
        return [info.config.name for info in await bus.client.jetstream().streams_info()]

    before = await streams()
    running = asyncio.create_task(run_async(scenario(Target(bus=True), rps=5, duration=120)))
    async with asyncio.timeout(60):
        while await streams() == before:
            await asyncio.sleep(0.01)
    running.cancel()
    await asyncio.wait([running])
    assert await streams() == before
