import json
import socket

import psutil

from backtape.starter import write_starter
from support.cli import cli
from support.servers import Server, has_ended, wait_for
from support.web_server import WebServer, server_events


def test_a_new_server_makes_a_token_survives_its_bus_and_leaves_nothing_behind(tmp_path):
    workspace = write_starter(tmp_path / "workspace", days=1).parent
    with Server(tmp_path / "nats") as nats:
        settings = {"BACKTAPE_NATS_URL": nats.url, "BACKTAPE_LAUNCHER": "none", "BACKTAPE_BUS_PATIENCE": "1"}
        with WebServer(workspace, tmp_path / "home", token=None, **settings) as server:
            process = psutil.Process(server.process.pid)
            assert [each.laddr.ip for each in process.net_connections() if each.status == "LISTEN"] == ["127.0.0.1"]
            assert len(server.token) > 40
            run_id = server.http.post("/runs", json={"config_path": "spec.toml"}).json()["run_id"]

            nats.kill()
            down = [server.client().get("/health"), server.http.get("/runs")]
            assert [response.status_code for response in down] == [503, 503]
            assert str(nats.port) not in down[1].text
            nats.start()
            wait_for(lambda: server.client().get("/health").status_code == 200, "the server to recover")
            assert "backtape_queue_depth 1.0" in server.http.get("/metrics").text

            helpers = process.children()
            with server.http.stream("GET", f"/runs/{run_id}/events") as stream:
                events = server_events(stream)
                assert next(events)[2]["status"] == "queued"
                server.stop()
                assert list(events) == []
            assert server.process.returncode == 0
            assert helpers and wait_for(lambda: all(map(has_ended, helpers)), "the helpers to end")
    lines = [json.loads(line) for line in server.log_path.read_text().splitlines()]
    assert [(line["run_id"], line["user"]) for line in lines if line["event"] == "run_queued"] == [(run_id, "owner")]


def test_the_owners_token_does_not_reach_an_agent(server, workspace):
    (workspace / "peek.py").write_text(
        "import os\n\n\ndef peek(ctx):\n    ctx.note(os.environ.get('BACKTAPE_TOKEN', 'unset'))\n"
    )
    body = {"config_path": "spec.toml", "agent": "peek.py:peek", "settings": {"agent.every": "1d"}}
    run_id = server.settled(server.http.post("/runs", json=body).json()["run_id"])["run_id"]
    assert server.http.get(f"/runs/{run_id}/snapshots").json()["items"][0]["notes"] == ["unset"]


def test_a_taken_port_or_a_missing_workspace_is_one_clear_error(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = cli("serve", "--workspace", tmp_path, "--port", taken.getsockname()[1])
    missing = cli("serve", "--workspace", tmp_path / "absent")
    assert (busy.code, missing.code) == (2, 2)
    assert "Address already in use" in busy.err and "is not a folder" in missing.err
