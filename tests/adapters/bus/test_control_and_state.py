import asyncio

import msgspec
import pytest

from backtape.adapters.bus import connect
from backtape.events.errors import BusError, InputError
from support.bus_records import run_state
from support.servers import kill_embedded


async def test_control_is_compare_and_set(bus):
    assert await bus.control.get("a") is None
    first = await bus.control.put(run_state("a"), 0)
    assert await bus.control.put(run_state("a", 2), 0) is None
    second = await bus.control.put(run_state("a", 3), first)
    assert await bus.control.put(run_state("a", 4), first) is None
    await bus.control.forget_history("a")
    assert await bus.control.get("a") == (run_state("a", 3), second)
    assert (await bus.client.jetstream().stream_info("BACKTAPE_CONTROL")).state.messages == 1


async def test_changes_give_each_runs_latest_state_after_a_checkpoint(bus):
    async def publish_all(at, runs):
        for start in range(0, runs, 550):
            numbers = range(start, min(start + 550, runs))
            for place, number in enumerate(numbers, 1):
                headers = {"Nats-Batch-Id": f"b{at}-{start}", "Nats-Batch-Sequence": str(place)}
                message = f"backtape.control.r{number}", msgspec.json.encode(run_state(f"r{number}", at))
                if number == numbers[-1]:
                    await bus.client.request(*message, timeout=30, headers=headers | {"Nats-Batch-Commit": "1"})
                else:
                    await bus.client.publish(*message, headers=headers)

    streams = bus.client.jetstream()
    config = (await streams.stream_info("BACKTAPE_CONTROL")).config
    await streams.update_stream(config.evolve(allow_atomic=True))  # only to fill the stream quickly
    assert await bus.control.changes(0) == ([], 0)
    checkpoint = 0
    for at, runs in ((1, 3), (3, 600), (5, 1_100), (7, 600), (9, 2)):
        await publish_all(at, runs)
        await publish_all(at + 1, runs)
        changed, checkpoint = await bus.control.changes(checkpoint)
        assert [state for state, _ in changed] == [run_state(f"r{number}", at + 1) for number in range(runs)]
        assert changed[-1] == await bus.control.get(f"r{runs - 1}")
        assert await bus.control.changes(checkpoint) == ([], checkpoint)
    assert len((await bus.control.changes(0))[0]) == 1_100


async def test_a_watch_outlives_a_server_kill(bus, home):
    hinted = asyncio.Event()
    async with bus.control.watch("a", hinted.set), asyncio.timeout(60):
        kill_embedded(home)
        await hinted.wait()
        await asyncio.sleep(0.35)
        hinted.clear()
        await bus.control.put(run_state("a"), 0)
        await hinted.wait()
    hinted.clear()
    await asyncio.sleep(0.05)
    assert not hinted.is_set()


async def test_state_is_compare_and_set_also_after_a_delete(bus):
    first = await bus.state.put("worker.a", b"1", 0)
    assert await bus.state.put("worker.a", b"2", 0) is None
    second = await bus.state.put("worker.a", b"", first)
    assert await bus.state.put("worker.a", b"3", first) is None
    assert await bus.state.get("worker.a") == (b"", second)
    assert not await bus.state.delete("worker.a", first)
    assert await bus.state.delete("worker.a", second)
    assert not await bus.state.delete("worker.a")
    assert (await bus.state.get("worker.a"), await bus.state.items("worker")) == (None, {})
    again = await bus.state.put("worker.a", b"4", 0)
    await bus.state.put("workers.b", b"5")
    assert await bus.state.items("worker") == {"worker.a": (b"4", again)}
    assert (await (await bus.client.jetstream().key_value("BACKTAPE_STATE")).get("worker.a")).value == b"4"


async def test_concurrent_updates_all_count(bus):
    async def count():
        async with connect() as own:
            for _ in range(20):
                await own.state.update("count", lambda value: b"%d" % (int(value or 0) + 1))

    await asyncio.gather(*(count() for _ in range(4)))
    before = await bus.state.get("count")
    assert before[0] == b"80"
    await bus.state.update("count", lambda _: None)
    assert await bus.state.get("count") == before


async def test_bad_keys_and_oversized_values_are_refused(bus):
    for key in ("", "a..b", "a.*", ">", "a b", "a\n"):
        with pytest.raises(InputError):
            await bus.state.put(key, b"")
    with pytest.raises(BusError, match="message limit"):
        await bus.state.put("a", bytes(2_000_000))
