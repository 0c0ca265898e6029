import asyncio

import pytest

from backtape.adapters.bus import connect
from backtape.events.errors import BusError, FencedError
from support.bus_records import entries, lines_of, run_state
from support.servers import AckLosingProxy, Cluster, Server


@pytest.fixture
def server(tmp_path):
    with Server(tmp_path) as running:
        yield running


@pytest.fixture
def proxy(server):
    with AckLosingProxy(server) as running:
        yield running


def add_one(value):
    return b"%d" % (int(value or 0) + 1)


def directly(server, action):
    """Something for another client to do while an acknowledgement is being lost."""

    async def act():
        async with connect(server.url) as other:
            await action(other)

    return lambda: asyncio.run(act())


@pytest.mark.parametrize(("count", "hang_up"), [(1, True), (50, True), (50, False)])
async def test_a_commit_whose_ack_is_lost_lands_once(proxy, count, hang_up):
    async with connect(proxy.url) as bus:
        writer = bus.log.writer("a")
        proxy.swallow_next_ack(hang_up=hang_up)
        await writer.commit(entries(1, count))
        await writer.commit(entries(count + 1, 60))
        assert proxy.swallowed == 1
        assert (await bus.log.read("a")).lines == lines_of(entries(1, 60))


async def test_a_takeover_during_a_lost_ack_fences_the_old_writer(server, proxy):
    async def take_over(other):
        await other.log.writer("a", await other.log.read("a")).commit(entries(6, 7))

    async with connect(proxy.url) as bus:
        proxy.swallow_next_ack(meanwhile=directly(server, take_over))
        with pytest.raises(FencedError):
            await bus.log.writer("a").commit(entries(1, 5))
        assert (await bus.log.read("a")).lines == lines_of(entries(1, 7))


@pytest.mark.parametrize("restart", [False, True])
async def test_a_swap_whose_ack_is_lost_counts_once_under_later_writes(server, proxy, restart):
    def meanwhile(action):
        def both():
            directly(server, action)()
            if restart:
                server.restart()

        return both

    async with connect(proxy.url) as bus:
        proxy.swallow_next_ack("KV_BACKTAPE_STATE", meanwhile=meanwhile(lambda other: other.state.update("n", add_one)))
        assert await bus.state.update("n", add_one) == b"1"
        assert (await bus.state.get("n"))[0] == b"2"

        overwrite = meanwhile(lambda other: other.control.put(run_state("a", 2), 1))
        proxy.swallow_next_ack("BACKTAPE_CONTROL", meanwhile=overwrite)
        assert await bus.control.put(run_state("a"), 0) == 1

        proxy.swallow_next_ack("KV_BACKTAPE_STATE")
        assert await bus.state.delete("n")

        proxy.swallow_next_ack("KV_BACKTAPE_STATE", meanwhile=meanwhile(lambda other: other.state.put("m", b"later")))
        await bus.state.put("m", b"earlier")
        assert (await bus.state.get("m"))[0] == b"later"
        assert proxy.swallowed == 4


async def write_until(bus, disturbance):
    """Writes to every stream until the disturbance is over, then checks that each write is there once."""
    writer, rounds, revision, names = bus.log.writer("a"), 0, 0, []
    done = asyncio.ensure_future(disturbance)
    try:
        while not done.done() or rounds < 2:
            await writer.commit(entries(rounds * 200 + 1, rounds * 200 + 200))
            names.append(await bus.content.put("ticks", b"%d" % rounds))
            revision = await bus.control.put(run_state("a", rounds), revision)
            await bus.state.update("n", add_one)
            rounds += 1
    finally:
        await done
    assert (await bus.log.read("a")).lines == lines_of(entries(1, rounds * 200))
    assert [data async for data in bus.content.get_many("ticks", names)] == [b"%d" % n for n in range(rounds)]
    assert await bus.control.changes(0) == ([(run_state("a", rounds - 1), revision)], revision)
    assert (await bus.state.items("none"), (await bus.state.get("n"))[0]) == ({}, b"%d" % rounds)


async def test_writes_survive_server_kills(server, capfd):
    async def restart_repeatedly():
        for pause_s in (0.03, 0.11, 0.17, 0.13):
            await asyncio.sleep(pause_s)
            await asyncio.to_thread(server.restart)

    async with connect(server.url) as bus:
        identity = bus.identity
        await write_until(bus, restart_repeatedly())
        assert bus.identity == identity
    assert capfd.readouterr() == ("", "")


async def test_writes_survive_the_death_of_a_clusters_leader(tmp_path, monkeypatch):
    monkeypatch.setenv("BACKTAPE_NATS_REPLICAS", "3")
    monkeypatch.setenv("BACKTAPE_BUS_PATIENCE", "90")
    with Cluster(tmp_path) as cluster:
        async with connect(cluster.url) as bus:
            assert (await bus.log.tail("a")).events == 0

        async def kill_soon(node):
            await asyncio.sleep(0.1)
            node.kill()
            await asyncio.sleep(0.1)

        leader = cluster.leader()
        async with connect(leader.url) as bus:  # it has to learn of the other nodes from this one
            await write_until(bus, kill_soon(leader))
            with pytest.raises(FencedError):
                await bus.log.writer("a").commit(entries(1, 5))


async def test_a_full_store_is_a_clear_error_and_the_run_can_go_on(tmp_path):
    with Server(tmp_path, store_limit_bytes=1_000_000) as server:
        async with connect(server.url) as bus:
            writer = bus.log.writer("a")
            with pytest.raises(BusError, match="is full"):
                for first in range(1, 3_000, 100):
                    await writer.commit(entries(first, first + 99, padding=1_000))
            with pytest.raises(BusError, match="is full"):
                await bus.content.put("ticks", bytes(900_000))
        server.store_limit_bytes = None
        server.restart()
        async with connect(server.url) as bus:
            stored = await bus.log.read("a")
            kept = len(stored.lines)
            assert kept >= writer.digest.events == first - 1
            assert stored.lines == lines_of(entries(1, kept, padding=1_000))
            await bus.log.writer("a", stored).commit(entries(kept + 1, kept + 99))


async def test_a_commit_cut_short_by_a_full_store_is_finished_once_there_is_room(tmp_path):
    with Server(tmp_path, store_limit_bytes=400_000) as server:
        async with connect(server.url) as bus:
            await bus.log.writer("old").commit(entries(1, 250, padding=1_000))
            commit = asyncio.create_task(bus.log.writer("a").commit(entries(1, 200, padding=1_000)))
            while not (await bus.log.tail("a")).events:
                await asyncio.sleep(0.01)
            await bus.log.purge("old")
            await commit
            assert (await bus.log.read("a")).lines == lines_of(entries(1, 200, padding=1_000))


async def test_a_server_that_stays_down_is_given_up_on(server, monkeypatch):
    monkeypatch.setenv("BACKTAPE_BUS_PATIENCE", "0.2")
    async with connect(server.url) as bus:
        server.kill()
        with pytest.raises(BusError, match=r"unavailable for 0\.2 s") as caught:
            await bus.log.writer("a").commit(entries(1, 2))
    assert server.token not in str(caught.value)
