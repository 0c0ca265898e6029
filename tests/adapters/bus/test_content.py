import asyncio
import json
import random
import sys

import pytest

from backtape.adapters.bus import connect, pins
from backtape.events.digest import content_name
from backtape.events.errors import BusError, DamageError

LARGE = random.Random(1).randbytes(2_500_000)


async def stream_state(bus):
    return (await bus.client.jetstream().stream_info("BACKTAPE_CONTENT")).state


@pytest.mark.parametrize("data", [b"", b"small", LARGE], ids=["empty", "small", "large"])
async def test_content_is_stored_once_and_removed_wholly(bus, data):
    name = await bus.content.put("blob", data)
    written = (await stream_state(bus)).last_seq
    assert await bus.content.put("blob", data) == name == content_name(data)
    assert (await stream_state(bus)).last_seq == written
    assert await bus.content.get("blob", name) == data
    assert (await bus.content.names("blob"), await bus.content.names("ticks")) == ({name}, set())
    async with bus.content.reclaiming():
        assert await bus.content.remove("blob", [name, content_name(b"absent")]) == len(data)
    assert (await stream_state(bus)).messages == 0
    with pytest.raises(DamageError, match="missing") as caught:
        await bus.content.get("blob", name)
    assert caught.value.segment == name


@pytest.mark.parametrize(
    ("data", "subject"),
    [(b"small", "backtape.ticks.{}"), (LARGE, "backtape.ticks.{}"), (LARGE, "backtape.part.ticks.{}.1")],
    ids=["small", "head", "part"],
)
async def test_storing_again_heals_a_damaged_copy(bus, data, subject):
    name = await bus.content.put("ticks", data)
    await bus.client.jetstream().publish(subject.format(name), b"")
    with pytest.raises(DamageError, match="altered"):
        await bus.content.get("ticks", name)
    await bus.content.put("ticks", data)
    assert await bus.content.get("ticks", name) == data


async def test_an_upload_reads_back_in_order(bus):
    pieces = [bytes([number % 15]) * 200_000 for number in range(20)]
    async with bus.content.upload("ticks") as upload:
        names = [await upload.add(piece) for piece in pieces]
    assert [piece async for piece in bus.content.get_many("ticks", names)] == pieces
    with pytest.raises(DamageError):
        await bus.content.get("ticks", ">")


async def test_pins_and_reclaimers_exclude_each_other(bus):
    inside, overlaps = [], []

    async def enter(role):
        async with connect() as own:
            for _ in range(3):
                async with getattr(own.content, role)():
                    inside.append(role)
                    await asyncio.sleep(0.01)
                    overlaps.append(list(inside))
                    inside.remove(role)

    await asyncio.gather(*map(enter, ["pinned", "reclaiming"] * 2))
    assert len(overlaps) == 12
    assert all(roles == ["reclaiming"] or "reclaiming" not in roles for roles in overlaps)
    assert await bus.state.items("pin") == {}


async def test_a_nested_pin_does_not_deadlock_with_a_waiting_reclaimer(bus):
    async def reclaim():
        async with bus.content.reclaiming():
            pass

    async with bus.content.pinned():
        reclaimer = asyncio.create_task(reclaim())
        await asyncio.sleep(0.1)
        async with bus.content.pinned():
            assert not reclaimer.done()
    await reclaimer


async def test_a_dead_holders_pin_is_dropped(bus):
    holder = """
import asyncio, os
from backtape.adapters.bus import connect
async def main():
    async with connect() as bus, bus.content.pinned():
        os.kill(os.getpid(), 9)
asyncio.run(main())
"""
    await (await asyncio.create_subprocess_exec(sys.executable, "-c", holder)).wait()
    assert len(await bus.state.items("pin")) == 1
    async with bus.content.reclaiming():
        assert await bus.state.items("pin") == {}


async def test_another_hosts_pin_expires_when_it_is_not_renewed(bus, monkeypatch):
    monkeypatch.setattr(pins, "REMOTE_LEASE_S", 0.1)
    await bus.state.put("pin.far", json.dumps({"host": "far", "pid": 1, "started_at": 1, "renewed_at": 1}).encode())
    async with bus.content.reclaiming():
        assert await bus.state.items("pin") == {}


async def test_a_pin_is_renewed_and_its_loss_is_an_error(bus, monkeypatch):
    monkeypatch.setattr(pins, "RENEW_EVERY_S", 0.02)
    with pytest.raises(BusError, match="expired"):
        async with bus.content.pinned():
            [(key, first)] = (await bus.state.items("pin")).items()
            while await bus.state.get(key) == first:
                await asyncio.sleep(0.01)
            await bus.state.delete(key)
            await asyncio.sleep(0.03)
