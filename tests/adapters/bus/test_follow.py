import asyncio
import json
import sys
from contextlib import aclosing

import nats
import pytest

from backtape.events.errors import ConflictError, InputError
from support.bus_records import entries, entry
from support.servers import kill_embedded


async def seen(bus, *arguments, **options):
    deliveries = bus.log.follow(*arguments, follow=False, **options)
    return [(delivery.run_id, json.loads(delivery.line)["seq"]) async for delivery in deliveries]


async def test_filters_by_run_type_and_position(bus):
    for run_id in "ab":
        await bus.log.writer(run_id).commit([entry(1, "decision"), entry(2, "fill"), entry(3, "funding")])
    assert await seen(bus, "b") == [("b", 1), ("b", 2), ("b", 3)]
    assert await seen(bus, None, ["fill"]) == [("a", 2), ("b", 2)]
    assert await seen(bus, "a", ["funding", "decision"]) == [("a", 1), ("a", 3)]
    assert await seen(bus, after=4) == [("b", 2), ("b", 3)]
    assert await seen(bus, "c") == []


async def test_a_follower_gets_new_events_across_a_server_kill(bus, home):
    writer = bus.log.writer("a")
    async with aclosing(bus.log.follow(types=["fill"], durable="d")) as deliveries:
        for seq in (1, 2, 3):
            waiting = asyncio.ensure_future(anext(deliveries))
            await asyncio.sleep(0.02)
            if seq == 2:
                kill_embedded(home)
            await writer.commit([entry(seq)])
            assert (await waiting).line == entry(seq)[1]


async def test_a_durable_repeats_only_the_event_in_hand(bus):
    writer = bus.log.writer("a")
    await writer.commit(entries(1, 5))
    async with aclosing(bus.log.follow(durable="d")) as deliveries:
        for _ in range(3):
            await anext(deliveries)
    await writer.commit(entries(6, 6))
    assert await seen(bus, durable="d") == [("a", 3), ("a", 4), ("a", 5), ("a", 6)]
    assert await seen(bus, durable="d") == []
    assert await bus.log.drop_durable("d")
    assert not await bus.log.drop_durable("d")
    assert len(await seen(bus, durable="d")) == 6


async def test_a_killed_durable_misses_nothing(bus):
    await bus.log.writer("a").commit(entries(1, 6))
    consumer = """
import asyncio, os, time
from backtape.adapters.bus import connect
async def main():
    async with connect() as bus:
        async for delivery in bus.log.follow(durable="d"):
            time.sleep(0.06)
            if delivery.stream_seq == 3:
                os.kill(os.getpid(), 9)
asyncio.run(main())
"""
    assert await (await asyncio.create_subprocess_exec(sys.executable, "-c", consumer)).wait() == -9
    assert await seen(bus, durable="d") == [("a", 3), ("a", 4), ("a", 5), ("a", 6)]


async def test_a_durable_starts_over_in_a_stream_made_anew(bus):
    await bus.log.writer("a").commit(entries(1, 5))
    await seen(bus, durable="d")
    identity = bus.identity
    await bus.client.jetstream().delete_stream("BACKTAPE_RUNS")
    assert (await bus.log.tail("a")).events == 0
    await bus.log.writer("b").commit(entries(1, 2))
    assert await seen(bus, durable="d") == [("b", 1), ("b", 2)]
    assert bus.identity != identity


async def test_mistakes_are_named(bus):
    await seen(bus, None, ["fill"], durable="d")
    with pytest.raises(ConflictError, match="follows fill events of all runs"):
        await seen(bus, None, ["funding"], durable="d")
    with pytest.raises(InputError, match="Did you mean 'fill'"):
        bus.log.follow(types=["fills"])
    with pytest.raises(InputError, match="durable name"):
        bus.log.follow(durable="a.b")
    with pytest.raises(InputError, match="run id"):
        bus.log.follow("*")


async def test_a_plain_client_hears_fills(bus):
    client = await nats.connect(bus.url)
    subscriptions = [await each.subscribe("backtape.run.*.fill") for each in (client, bus.client)]
    await client.flush()
    await bus.client.flush()
    await bus.log.writer("a").commit([entry(1, "decision"), entry(2), entry(3, "funding")])
    for subscription in subscriptions:
        message = await subscription.next_msg(30)
        assert (message.subject, message.data) == ("backtape.run.a.fill", entry(2)[1])
    await client.close()
