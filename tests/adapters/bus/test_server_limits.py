"""Real servers that are set up otherwise than ours."""

import json
import os
import shutil
import subprocess

import pytest

from backtape.adapters.bus import channels, connect, link, wire
from backtape.adapters.bus.layout import RUNS
from backtape.events.errors import BusError
from support.bus_records import entries, lines_of, run_state
from support.networks import Relay
from support.servers import Cluster, Server

ACCOUNT = """
jetstream {{ store_dir: store, limits {{ batch {{ max_msgs: 10 }} }} }}
accounts {{ TEAM {{ {}, users: [{{ user: me, password: pw }}] }} }}
"""


def url_of(server):
    return f"nats://me:pw@127.0.0.1:{server.port}"


async def test_an_accounts_payload_limit_required_size_and_small_batches(tmp_path, monkeypatch):
    limits = "limits { max_payload: 64KB }, jetstream { max_file: 10MB, max_bytes_required: true }"
    config = ACCOUNT.format(limits)
    with Server(tmp_path, config=config) as server:
        with pytest.raises(BusError, match="Set BACKTAPE_NATS_MAX_BYTES"):
            async with connect(url_of(server)):
                pass
        monkeypatch.setenv("BACKTAPE_NATS_MAX_BYTES", "10MB")
        async with connect(url_of(server)) as bus:
            data, events = os.urandom(200_000), entries(1, 95) + entries(96, 96, padding=100_000)
            assert await bus.content.get("blob", await bus.content.put("blob", data)) == data
            await bus.log.writer("a").commit(events)
            assert (await bus.log.read("a")).lines == lines_of(events)


async def test_a_mirror_does_not_bring_a_removed_run_back(tmp_path):
    with Server(tmp_path) as server:
        async with connect(server.url) as bus:
            await bus.log.writer("a").commit(entries(1, 5))
            mirror = {"name": "COPY", "mirror": {"name": RUNS}}
            await bus.client.request("$JS.API.STREAM.CREATE.COPY", json.dumps(mirror).encode())
            while (
                b"COPY"
                not in str((await bus.client.request(f"$JS.API.DIRECT.GET.{RUNS}", b'{"seq":1}')).headers).encode()
            ):
                pass  # until the mirror answers in the stream's place
            await bus.log.purge("a")
            assert {(await bus.log.tail("a")).events for _ in range(40)} == {0}
            await bus.log.writer("a").commit(again := entries(1, 3, padding=1))
            assert [(await bus.log.read("a")).lines for _ in range(40)] == [lines_of(again)] * 40


async def test_a_slow_link_is_not_taken_for_a_dead_server(tmp_path, monkeypatch):
    """The waits are a tenth of the real ones, and the link ten times 2 Mbit/s."""
    monkeypatch.setattr(link, "_FIRST_WAIT_S", 0.2)
    monkeypatch.setattr(wire, "_WAIT_SLICE_S", 0.025)
    monkeypatch.setattr(wire, "_PING_WAIT_S", 0.4)
    with Server(tmp_path) as server:
        relay, pieces = Relay(server.port, bytes_per_s=2_500_000), [os.urandom(1_000_000) for _ in range(3)]
        try:
            async with connect(f"nats://{server.token}@127.0.0.1:{relay.port}") as bus:
                async with bus.content.upload("ticks") as upload:
                    names = [await upload.add(piece) for piece in pieces]
                assert [data async for data in bus.content.get_many("ticks", names)] == pieces
        finally:
            relay.close()
    assert relay.connections == 1


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")
async def test_one_tls_url_is_enough_to_fail_over(tmp_path, monkeypatch):
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test"
    request += " -addext subjectAltName=DNS:localhost -keyout key.pem -out cert.pem"
    subprocess.run(request.split(), cwd=tmp_path, check=True, capture_output=True)
    monkeypatch.setenv("BACKTAPE_NATS_CA", str(tmp_path / "cert.pem"))
    monkeypatch.setenv("BACKTAPE_NATS_REPLICAS", "3")
    monkeypatch.setenv("BACKTAPE_BUS_PATIENCE", "90")
    with Cluster(tmp_path, extra='tls { cert_file: "../cert.pem", key_file: "../key.pem" }') as cluster:
        first = cluster.nodes["n0"]
        async with connect(f"tls://{first.token}@localhost:{first.port}") as bus:
            await bus.log.writer("a").commit(entries(1, 3))
            first.kill()
            assert len((await bus.log.read("a")).lines) == 3
            assert "@127.0.0.1:" in bus.url  # known only by its address, which the certificate does not name


async def test_the_bus_works_without_the_private_parts_of_nats_py(home, monkeypatch):
    def lacking(client):
        return client._renamed_in_a_later_release

    monkeypatch.setattr(channels, "DirectChannel", lacking)
    monkeypatch.delattr(channels.InformedClient, "_process_info")
    async with connect() as bus:
        events = entries(1, 1_200) + entries(1_201, 1_201, padding=2_000_000)
        await bus.log.writer("a").commit(events)
        assert (await bus.log.read("a")).lines == lines_of(events)
        assert (await bus.control.put(run_state("a"), 0), await bus.control.put(run_state("a"), 0)) == (1, None)
        assert (await bus.control.changes(0), await bus.state.get("absent")) == (([(run_state("a"), 1)], 1), None)
