"""docs/cluster.md, as it is written, on loopback."""

import asyncio
import re
import shutil
import ssl
import subprocess
from contextlib import ExitStack
from pathlib import Path

import nats
import pytest

import backtape
from support.cli import cli
from support.servers import Server, free_ports
from support.workers import drain

PAGE = (Path(__file__).parents[3] / "docs" / "cluster.md").read_text()


@pytest.fixture
def nodes(tmp_path, home, monkeypatch):
    command = re.search(r"```sh\n(openssl.*?)```", PAGE, re.DOTALL)[1].replace("\\\n", "")
    subprocess.run(re.sub(r"DNS:\S+", "IP:127.0.0.1", command).split(), cwd=tmp_path, check=True, capture_output=True)
    config, ports = re.search(r"```conf\n(.*?)```", PAGE, re.DOTALL)[1], free_ports(6)
    config = re.sub(r"nats(\d).example.com:6222", lambda match: f"127.0.0.1:{ports[2 + int(match[1])]}", config)
    config = re.sub(r'"(\w+\.pem)"', r'"../\1"', config).replace("/var/lib/backtape", "store")
    for user in ("team", "reader", "listener"):
        monkeypatch.setenv(f"{user.upper()}_PASSWORD", f"p-{user}")
    for name, value in {"NATS_CA": tmp_path / "cert.pem", "NATS_REPLICAS": 3, "BUS_PATIENCE": 90}.items():
        monkeypatch.setenv(f"BACKTAPE_{name}", str(value))
    with ExitStack() as started:
        servers = []
        for index, (port, route) in enumerate(zip(ports[:3], ports[3:], strict=True)):
            monkeypatch.setenv("NODE", f"nats{index + 1}")
            own = config.replace("0.0.0.0:4222", f"127.0.0.1:{port}").replace("0.0.0.0:6222", f"127.0.0.1:{route}")
            servers.append(started.enter_context(Server(tmp_path / f"node{index}", config=own, port=port)))
        yield servers


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")
async def test_the_cluster_outlives_a_node_and_each_user_can_do_only_what_the_page_says(
    spec, nodes, tmp_path, monkeypatch
):
    def url(user, node):
        return f"tls://{user}:p-{user}@127.0.0.1:{node.port}"

    def sign_in(user):
        monkeypatch.setenv("BACKTAPE_NATS_URL", ",".join(url(user, node) for node in nodes))

    async def note(error):
        refusals.put_nowait(str(error))

    monkeypatch.setenv("BACKTAPE_LAUNCHER", "none")
    sign_in("team")
    expected = backtape.run(spec)
    refusals, trusting = asyncio.Queue(), ssl.create_default_context(cafile=tmp_path / "cert.pem")
    listener = await nats.connect(url("listener", nodes[2]), tls=trusting, error_cb=note, connect_timeout=60)
    fills = await listener.subscribe("backtape.run.*.fill")
    await listener.publish("backtape.control.a", b"{}")
    assert "permissions violation for publish" in await refusals.get()
    await listener.subscribe("backtape.blob.*")
    assert "permissions violation for subscription" in await refusals.get()

    backtape.submit(spec, run_id="a")
    nodes[0].kill()
    await asyncio.to_thread(drain)
    assert backtape.wait("a").digest == expected.digest
    assert (await fills.next_msg(timeout=60)).subject == "backtape.run.a.fill"
    await listener.close()

    backtape.submit(spec, run_id="b")
    sign_in("reader")
    for command in ("runs", "status a", "report a", "verify a", "workers", "sweeps", "events a --follow"):
        assert cli(*command.split()).code == 0, command
    assert cli("export", "a", tmp_path / "a.backtape").code == 0
    assert [bool(cli("events", "a", "--durable", "ledger").out) for _ in range(2)] == [True, False]
    for command in (["submit", spec], ["cancel", "b"], ["rm", "a"]):
        refused = cli(*command)
        assert refused.code == 2 and "permission" in refused.err, command
    assert [run.status for run in backtape.runs()] == ["queued", "complete", "complete"]
