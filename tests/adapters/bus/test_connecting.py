import asyncio
import os
import shutil
import subprocess

import pytest

from backtape.adapters.bus import connect
from backtape.adapters.bus.embedded import server_binary
from backtape.events.errors import BusError, InputError
from support.bus_records import entries
from support.servers import NATS_CONF, Server, free_ports

READERS_MAY_PUBLISH = '["$JS.API.STREAM.INFO.*", "$JS.API.STREAM.MSG.GET.*", "$JS.API.DIRECT.GET.*"]'


async def refusal(url, kind=BusError):
    with pytest.raises(kind) as caught:
        async with connect(url):
            pass
    assert "s3cret" not in str(caught.value)
    return str(caught.value)


async def test_the_url_setting_names_the_team_server_and_dead_entries_are_skipped(tmp_path, home, monkeypatch):
    with Server(tmp_path) as server:
        monkeypatch.setenv("BACKTAPE_NATS_URL", f"nats://127.0.0.1:{free_ports(1)[0]}, {server.url}")
        async with connect() as bus:
            assert (bus.url, bus.embedded) == (server.url, False)
        with pytest.raises(BusError, match="closed"):
            await bus.log.tail("a")
    assert not (home / "bus").exists()


def test_nats_conf_does_not_start_without_a_token():
    environment = {name: value for name, value in os.environ.items() if name != "NATS_TOKEN"}
    checked = subprocess.run([server_binary(), "-t", "-c", NATS_CONF], env=environment, capture_output=True, text=True)
    assert checked.returncode != 0
    assert "NATS_TOKEN" in checked.stderr


async def test_an_unreachable_server(monkeypatch, capfd):
    monkeypatch.setenv("BACKTAPE_BUS_PATIENCE", "0.1")
    [port] = free_ports(1)
    text = await refusal(f"nats://me:s3cret@127.0.0.1:{port}")
    assert f"Cannot reach the NATS server at 127.0.0.1:{port}: the connection was refused" in text
    assert capfd.readouterr() == ("", "")


async def test_wrong_credentials_and_missing_tls(tmp_path):
    with Server(tmp_path) as server:
        for credentials in ("s3cret@", "me:s3cret@", ""):
            assert "refused the credentials" in await refusal(f"nats://{credentials}127.0.0.1:{server.port}")
        assert "TLS" in await refusal(f"tls://s3cret@127.0.0.1:{server.port}")


async def test_a_server_without_jetstream(tmp_path):
    with Server(tmp_path, config="") as server:
        assert "no JetStream" in await refusal(server.url)


@pytest.mark.parametrize(
    ("greeting", "cause"),
    [
        (b'INFO {"version":"2.11.9","headers":true,"max_payload":1048576}\r\n', "2.11.9, and Backtape needs 2.12"),
        (b'INFO {"version":"2.12.1","headers":true,"max_payload":1048576}\r\n', "2.12.1, and Backtape needs 2.12.2"),
        (b"HTTP/1.1 400 Bad Request\r\n", "handshake failed"),
    ],
)
async def test_a_stand_in_that_is_too_old_or_not_nats(monkeypatch, greeting, cause):
    async def greet(reader, writer):
        writer.write(greeting)
        async for line in reader:
            if line.startswith(b"PING"):
                writer.write(b"PONG\r\n")
        writer.close()

    monkeypatch.setenv("BACKTAPE_BUS_PATIENCE", "0")
    async with await asyncio.start_server(greet, "127.0.0.1", 0) as stand_in:
        assert cause in await refusal(f"nats://127.0.0.1:{stand_in.sockets[0].getsockname()[1]}")


async def test_a_read_only_user_can_read_and_is_told_why_it_cannot_write(tmp_path):
    config = f"""
        jetstream {{ store_dir: store }}
        authorization {{ users: [
            {{ user: admin, password: "p@ss/word" }}
            {{ user: reader, password: s3cret, permissions: {{ publish: {READERS_MAY_PUBLISH} }} }}
        ] }}"""
    with Server(tmp_path, config=config) as server:
        reader_url = f"nats://reader:s3cret@127.0.0.1:{server.port}"
        assert "STREAM.CREATE" in await refusal(reader_url)
        async with connect(f"nats://admin:p%40ss%2Fword@127.0.0.1:{server.port}") as bus:
            await bus.log.writer("a").commit(entries(1, 3))
        async with connect(reader_url) as bus:
            assert len((await bus.log.read("a")).lines) == 3
            assert len([delivery async for delivery in bus.log.follow(follow=False)]) == 3
            with pytest.raises(BusError, match=r"does not permit this user to use backtape\.run\.b\.fill"):
                await bus.log.writer("b").commit(entries(1, 3))


async def test_more_replicas_than_servers(tmp_path, monkeypatch):
    monkeypatch.setenv("BACKTAPE_NATS_REPLICAS", "3")
    with Server(tmp_path) as server:
        assert "BACKTAPE_NATS_REPLICAS" in await refusal(server.url)


@pytest.mark.parametrize("url", ["http://127.0.0.1:1", "nats://me:s3cret/x@127.0.0.1:1", "nats://s3cret@:1", "a:b,"])
async def test_a_malformed_url(url):
    assert "cannot be read" in await refusal(url, InputError)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("BACKTAPE_BUS_PATIENCE", "soon"),
        ("BACKTAPE_BUS_IDLE", "nan"),
        ("BACKTAPE_NATS_REPLICAS", "2.5"),
        ("BACKTAPE_NATS_MAX_BYTES", "plenty"),
        ("BACKTAPE_NATS_BATCH", "0"),
        ("BACKTAPE_NATS_CREDS", "absent.creds"),
        ("BACKTAPE_NATS_CA", __file__),
        ("BACKTAPE_NATS_KEY", __file__),
    ],
    ids=lambda value: value[-12:],
)
async def test_a_bad_setting_is_named(monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    assert name in await refusal("nats://127.0.0.1:1", InputError)


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")
async def test_mutual_tls(tmp_path, monkeypatch):
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test"
    request += " -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    subprocess.run(request.split(), cwd=tmp_path, check=True, capture_output=True)
    tls = 'tls { cert_file: "cert.pem", key_file: "key.pem", ca_file: "cert.pem", verify: true, timeout: 30 }'
    monkeypatch.setenv("BACKTAPE_BUS_PATIENCE", "0")
    with Server(tmp_path, extra=tls) as server:
        assert "certificate verify failed" in await refusal(server.url)
        monkeypatch.setenv("BACKTAPE_NATS_CA", str(tmp_path / "cert.pem"))
        assert "BACKTAPE_NATS_CERT" in await refusal(server.url)
        monkeypatch.setenv("BACKTAPE_NATS_CERT", str(tmp_path / "cert.pem"))
        monkeypatch.setenv("BACKTAPE_NATS_KEY", str(tmp_path / "key.pem"))
        monkeypatch.delenv("BACKTAPE_BUS_PATIENCE")
        async with connect(server.url) as bus:
            await bus.log.writer("a").commit(entries(1, 3))
            assert len((await bus.log.read("a")).lines) == 3
