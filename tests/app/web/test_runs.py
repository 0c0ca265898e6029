import os
from unittest import mock

import pytest

import backtape
from backtape import stress
from support.stress_targets import scenario
from support.web_server import refusal, server_events

FLIP = {"config_path": "spec.toml", "agent": "agents.py:Flip", "settings": {"agent.every": "4h"}}


def started(client, path="/runs", **body):
    response = client.post(path, json=body)
    assert response.status_code == 202, response.text
    assert response.headers["location"] == f"/runs/{response.json()['run_id']}"
    return response.json()["run_id"]


def held(client, gate):
    settings = {"agent.every": "4h", "agent.params.gate": gate}
    return started(client, config_path="spec.toml", agent="agents.py:Held", settings=settings)


@pytest.fixture(scope="module")
def result(server, finished):
    with mock.patch.dict(os.environ, server.environment):
        return backtape.load(finished["run_id"])


def test_a_run_has_the_same_figures_over_http_as_from_the_command_line(server, alice, finished, workspace):
    assert finished == server.cli("status", finished["run_id"], "--json").json
    assert alice.get(f"/runs/{finished['run_id']}/metrics").json()["metrics"] == finished["metrics"]
    over_http = server.settled(started(alice, config_path="spec.toml"), alice)
    assert over_http["digest"] == server.cli("run", workspace / "spec.toml", "--json").json["digest"]


def test_pages_join_up_to_the_whole_table(alice, finished, result):
    def paged(name, limit):
        path = f"/runs/{finished['run_id']}/{name}"
        offsets = range(0, alice.get(path).json()["total"] + limit, limit)
        return [row for at in offsets for row in alice.get(path, params={"limit": limit, "offset": at}).json()["items"]]

    points = paged("equity", 500)
    for column in ("equity", "drawdown_pct", "buy_and_hold"):
        assert [point[column] for point in points] == result.equity[column].tolist()
    assert [trade["pnl_usd"] for trade in paged("trades", 5)] == result.trades.pnl_usd.tolist() != []
    assert [fill["seq"] for fill in paged("fills", 7)] == result.fills.seq.tolist()
    assert len(paged("snapshots", 10)) == 24
    span = {"start": points[10]["at"], "end": points[20]["at"], "offset": 8}
    assert alice.get(f"/runs/{finished['run_id']}/equity", params=span).json()["items"] == points[18:21]


def test_a_fill_leads_to_the_decision_behind_it(alice, finished):
    path = f"/runs/{finished['run_id']}"
    fill = alice.get(f"{path}/fills").json()["items"][2]
    snapshot = alice.get(f"{path}/snapshot", params={"fill": fill["seq"]}).json()
    assert snapshot["fills"] == [fill]
    assert alice.get(f"{path}/snapshot", params={"at": snapshot["at"]}).json() == snapshot
    assert refusal(alice.get(f"{path}/snapshot", params={"at": "1999-01-01"})) == (422, "at")
    assert refusal(alice.get(f"{path}/snapshot", params={"fill": 10**6})) == (404, "fill")


def test_a_rerun_and_a_replay_repeat_the_run_and_an_export_imports(server, alice, finished, tmp_path):
    path = f"/runs/{finished['run_id']}"
    assert server.settled(started(alice, f"{path}/rerun"), alice)["digest"] == finished["digest"]
    for check in (alice.post(f"{path}/replay"), alice.post(f"{path}/replay", json={"agent": True})):
        assert (check.json()["ok"], check.json()["digest"]) == (True, finished["digest"])
    (tmp_path / "run.backtape").write_bytes(alice.get(f"{path}/export").content)
    imported = server.cli("import", tmp_path / "run.backtape", "--id", "imported", "--json")
    assert imported.json["digest"] == finished["digest"]
    for action, body in (("rerun", {}), ("replay", {"agent": True}), ("fork", {"at": "2024-01-02"})):
        assert server.http.post(f"/runs/imported/{action}", json=body).json()["code"] == "imported"
    assert server.http.post("/runs/imported/replay").json()["ok"]


def test_a_fork_differs_only_after_its_time(server, alice, finished):
    path = f"/runs/{finished['run_id']}"
    fork = started(alice, f"{path}/fork", at="2024-01-03T01:00:00Z", settings={"agent.params.qty": 0.02}, name="Twice")
    assert server.settled(fork, alice)["labels"].items() >= {"name": "Twice", "forked_from": finished["run_id"]}.items()
    diff = alice.get(f"{path}/diff/{fork}").json()
    assert diff["first_differing_decision"]["at"] == 1704254400000  # 04:00, the next purchase
    for at in ("1999-01-01", "9999-12-31T23:59:59-23:00", -(10**14)):
        assert refusal(alice.post(f"{path}/fork", json={"at": at})) == (422, "at")
    assert refusal(alice.post(f"{path}/fork", json={"at": "2024-01-03", "settings": {"broker.cash": 5}})) == (
        422,
        "settings.broker.cash",
    )


def test_a_stream_resumed_across_a_cancel_and_a_resume_has_every_fill_once(server, alice, workspace):
    run_id, fills, last_id = held(alice, "let-go"), [], "0"
    with alice.stream("GET", f"/runs/{run_id}/events") as response:
        for name, last_id, data in server_events(response):  # noqa: B007
            if name == "fill":
                fills.append(data)
                break
    assert alice.get(f"/runs/{run_id}").json()["metrics"] is None
    assert alice.post(f"/runs/{run_id}/resume").status_code == 409
    assert alice.post(f"/runs/{run_id}/cancel").status_code == 202
    assert server.settled(run_id, alice)["status"] == "cancelled"
    (workspace / "let-go").touch()
    started(alice, f"/runs/{run_id}/resume")
    with alice.stream("GET", f"/runs/{run_id}/events", headers={"Last-Event-ID": last_id}) as response:
        events = list(server_events(response))
    fills += [data for name, _, data in events if name == "fill"]
    assert fills == alice.get(f"/runs/{run_id}/fills").json()["items"] and len(fills) == 23
    assert [(name, data["status"]) for name, _, data in events[-2:]] == [("progress", "complete"), ("end", "complete")]
    assert alice.post(f"/runs/{run_id}/cancel").status_code == 409


def test_the_list_filters_sorts_and_pages_by_figures(server):
    erin = server.add_user("erin")
    costly = {"agent.every": "4h", "broker.taker_bps": 100}
    ids = [
        started(erin, **FLIP | {"settings": costly | {"broker.taker_bps": bps}, "name": f"Fee {bps}"})
        for bps in (50, 0, 99)
    ]
    returns = [server.settled(run_id, erin)["metrics"]["total_return_pct"] for run_id in ids]

    def listed(**query):
        while (page := erin.get("/runs", params=query).json())["pending"]:
            pass
        return [(row["run_id"], row["total_return_pct"]) for row in page["items"]], page["total"]

    first, best, worst = zip(ids, returns, strict=True)
    assert listed() == ([worst, best, first], 3)
    assert listed(sort="return") == ([best, first, worst], 3)
    assert listed(sort="return", order="asc", limit=1, offset=2) == ([best], 3)
    assert listed(q="fee 9") == listed(label="name:Fee 99") == ([worst], 1)
    assert listed(status=["error", "complete"], agent="Flip")[1] == 3
    assert listed(status="running") == listed(model="cheap") == ([], 0)
    assert server.cli("rm", ids[0]).code == 0
    assert listed() == ([worst, best], 2)


def test_the_demo_runs_on_the_pool(server, alice):
    run = server.settled(started(alice, "/runs/demo"), alice)
    assert (run["status"], run["labels"]["data"]) == ("complete", "synthetic")


def test_an_agent_that_kills_its_process_costs_only_its_own_request(alice):
    response = alice.post("/runs", json={"config_path": "spec.toml", "agent": "agents.py:Exits"})
    assert (response.status_code, response.json()["code"]) == (422, "crashed")
    assert alice.post("/runs/estimate", json=FLIP).json()["cost_usd"] == 0


def test_sweeps_and_stress_results_are_their_makers_alone(server, alice, workspace):
    async def call():
        pass

    server.cli("sweep", workspace / "spec.toml", "--grid", "agent.params.fast=10,20", "--id", "fast")
    with mock.patch.dict(os.environ, server.environment):
        stressed = stress.run(scenario(call, duration=0.1))
    assert [variant["status"] for variant in server.http.get("/sweeps/fast").json()["variants"]] == ["complete"] * 2
    assert server.http.get(f"/stress/{stressed.summary.id}").json()["envelope"]["units"][0]["slug"] == "one"
    for path, own in (("/sweeps", "fast"), ("/stress", stressed.summary.id)):
        assert own in server.http.get(path).text
        assert alice.get(path).json()["total"] == 0
        assert alice.get(f"{path}/{own}").status_code == 404
