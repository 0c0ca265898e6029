import asyncio
import json
import os
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import nats
import psutil
import pytest

from backtape.adapters.bus import connect, stop_embedded
from backtape.adapters.bus.embedded import embedded_processes, server_binary
from backtape.adapters.home import home_path
from backtape.adapters.processes import is_gone, this_process
from backtape.events.errors import BusError, InputError
from support.bus_records import entries
from support.servers import has_ended, kill_embedded, wait_for


def visit():
    async def once():
        async with connect() as bus:
            return bus.url, bus.identity

    return asyncio.run(once())


def wait_until_ended(processes):
    assert processes
    wait_for(lambda: all(map(has_ended, processes)), "the embedded server to end")


def test_eight_clients_on_an_empty_home_share_one_server(home):
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: visit(), range(8)))) == 1
    processes = embedded_processes(home)
    assert len(processes) == 2
    assert stop_embedded(home)
    wait_until_ended(processes)
    assert not stop_embedded(home)


async def test_the_server_is_private_and_detached(bus, home):
    token = urlsplit(bus.url).username
    server, supervisor = embedded_processes(home)
    assert token not in " ".join(server.cmdline() + supervisor.cmdline())
    assert {link.laddr.ip for link in server.net_connections()} == {"127.0.0.1"}
    assert os.getsid(server.pid) != os.getsid(0)
    holders = [path for path in home.rglob("*") if path.is_file() and token.encode() in path.read_bytes()]
    assert {path.stat().st_mode & 0o777 for path in holders} == {0o600}
    with pytest.raises(BusError, match="credentials"):
        async with connect(bus.url.replace(token, "wrong")):
            pass


async def test_a_client_restarts_a_killed_server_at_the_same_address(bus, home):
    writer, before = bus.log.writer("a"), (bus.url, bus.identity)
    await writer.commit(entries(1, 5))
    kill_embedded(home)
    await writer.commit(entries(6, 9))
    assert len((await bus.log.read("a")).lines) == 9
    assert (bus.url, bus.identity) == before


def test_leftovers_and_a_taken_port_are_no_obstacle(home):
    url, identity = visit()
    processes = embedded_processes(home)
    for process in reversed(processes):
        process.kill()
    wait_until_ended(processes)
    (home / "bus" / "pids").write_text(f"{os.getpid()}")
    assert embedded_processes(home) == []
    with socket.create_server(("127.0.0.1", urlsplit(url).port)):
        moved_url, same_identity = visit()
    assert (moved_url != url, same_identity) == (True, identity)
    (home / "bus" / "address.json").write_text("{")
    assert visit()[1] == identity


async def test_the_server_exits_when_idle_but_not_under_a_plain_client(home, monkeypatch):
    monkeypatch.setenv("BACKTAPE_BUS_IDLE", "0.2")
    async with connect() as bus:
        await bus.state.put("a", b"kept")
        client = await nats.connect(bus.url)
    processes = embedded_processes(home)
    await asyncio.sleep(0.6)
    assert not any(map(has_ended, processes))
    await client.close()
    wait_until_ended(processes)
    async with connect() as bus:
        assert (await bus.state.get("a"))[0] == b"kept"


def test_the_server_exits_when_its_home_is_deleted(home, monkeypatch):
    monkeypatch.setenv("BACKTAPE_BUS_IDLE", "1")
    visit()
    processes = embedded_processes(home)
    shutil.rmtree(home)
    wait_until_ended(processes)


def test_bus_url_leaves_a_server_that_bus_stop_ends(home):
    def command(*words):
        return subprocess.run([sys.executable, "-m", "backtape", "bus", *words], capture_output=True, check=True).stdout

    assert command("url").decode() == visit()[0] + "\n"
    assert json.loads(command("stop", "--json")) == {"stopped": True}


def test_the_user_can_choose_the_server_program(home, tmp_path, monkeypatch):
    (tmp_path / "own-server").symlink_to(server_binary())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BACKTAPE_NATS_SERVER", "./missing")
    with pytest.raises(BusError, match=r"BACKTAPE_NATS_SERVER is '\./missing', which is no program"):
        visit()
    monkeypatch.setenv("BACKTAPE_NATS_SERVER", "./own-server")
    visit()
    assert embedded_processes(home)[0].cmdline()[0] == str(tmp_path / "own-server")


def test_the_home_is_owner_only_and_a_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("BACKTAPE_HOME", str(tmp_path / "new home"))
    assert home_path().stat().st_mode & 0o777 == 0o700
    monkeypatch.setenv("BACKTAPE_HOME", __file__)
    with pytest.raises(InputError, match="it is a file"):
        home_path()


def test_a_process_is_gone_only_when_that_is_certain():
    host, pid, started_at = this_process()
    assert not is_gone(host, pid, started_at)
    assert is_gone(host, pid, started_at - 60_000)
    script = "from backtape.adapters.processes import this_process; print(this_process()[2])"
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as child:
        child_started_at = int(child.stdout.read())
        wait_until_ended([psutil.Process(child.pid)])
        assert is_gone(host, child.pid, child_started_at)
    assert is_gone(host, child.pid, child_started_at)
    assert not is_gone("elsewhere", child.pid, child_started_at)
