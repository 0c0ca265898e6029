from prometheus_client.parser import text_string_to_metric_families

from support.web_server import refusal

DAILY = {"config_path": "spec.toml", "settings": {"agent.every": "1d"}}
SKILL = {"name": "dips/2", "strategy": "Buy the <b>dips</b>."}


def test_a_skill_from_a_form_runs_on_a_configured_model_and_shows_in_the_metrics(server, stand_in):
    frank, body = server.add_user("frank"), DAILY | {"skill": SKILL, "model": "cheap"}
    asked = len(stand_in.requests)
    quote = frank.post("/runs/estimate", json=body).json()
    assert (quote["decisions"], quote["needs_confirmation"], len(stand_in.requests)) == (4, False, asked)
    run = server.settled(frank.post("/runs", json=body).json()["run_id"], frank)
    assert run["status"] == "complete" and stand_in.url not in frank.get(f"/runs/{run['run_id']}/metrics").text
    cost = run["metrics"]["total_ai_cost_usd"]
    assert frank.get("/budget").json()["spent_usd"] == cost > 0
    assert [each["skill"]["strategy"] for each in frank.get("/skills").json()["items"]] == [SKILL["strategy"]]
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(frank.get("/metrics").text)
        for sample in family.samples
    }
    assert samples["backtape_model_spend_usd_total", "stand-in"] >= cost - 1e-9
    assert samples["backtape_model_latency_seconds_count", "stand-in"] >= 4
    assert samples["backtape_runs", "complete"] >= 1
    assert {("backtape_queue_depth",), ("backtape_workers", "busy"), ("backtape_runs", "paused")} <= samples.keys()


def test_a_dear_run_needs_confirming_however_it_is_started(server, stand_in):
    body, asked = DAILY | {"skill": "dips.toml", "model": "dear"}, len(stand_in.requests)
    assert refusal(server.http.post("/runs", json=body)) == (409, "confirm")
    assert len(stand_in.requests) == asked
    capped = body | {"confirm": True, "settings": DAILY["settings"] | {"model.max_usd": 0}}
    paused = server.settled(server.http.post("/runs", json=capped).json()["run_id"])
    assert paused["status"] == "paused"
    path = f"/runs/{paused['run_id']}"
    assert refusal(server.http.post(f"{path}/resume", json={"max_usd": 1e6})) == (409, "confirm")
    assert server.http.post(f"{path}/resume", json={"max_usd": 1e6, "confirm": True}).status_code == 202
    assert server.settled(paused["run_id"])["status"] == "complete"
    assert refusal(server.http.post(f"{path}/rerun")) == (409, "confirm")
    assert refusal(server.http.post(f"{path}/fork", json={"at": "2024-01-02"})) == (409, "confirm")
    asked, question = len(stand_in.requests), {"at": "2024-01-02", "times": 20}
    assert refusal(server.http.post(f"{path}/ask", json=question)) == (409, "confirm")
    assert len(stand_in.requests) == asked
    cheaper = server.http.post(f"{path}/fork", json={"at": "2024-01-01T12:00", "model": "cheap", "skill": SKILL})
    assert server.settled(cheaper.json()["run_id"])["status"] == "complete"


def test_a_spent_budget_refuses_a_paid_run_even_when_it_is_confirmed(server):
    grace, body = server.add_user("grace"), DAILY | {"skill": "dips.toml", "model": "cheap"}
    cost = grace.post("/runs/estimate", json=body).json()["cost_usd"]
    assert server.cli("budget", "--user", "grace", "--set", cost / 2).code == 0
    assert "will pause" in grace.post("/runs", json=body).json()["detail"]
    server.cli("budget", "--user", "grace", "--set", 0)
    assert refusal(grace.post("/runs", json=body | {"confirm": True})) == (402, "model")
    assert grace.get("/runs").json()["total"] == 0
    free = server.settled(grace.post("/runs", json=DAILY).json()["run_id"], grace)
    question = {"at": "2024-01-02", "skill": "dips.toml", "model": "cheap", "confirm": True}
    assert refusal(grace.post(f"/runs/{free['run_id']}/ask", json=question)) == (402, "model")


def test_a_skills_versions_are_kept_and_are_its_authors_alone(server, alice):
    heidi = server.add_user("heidi")
    saved = [heidi.post("/skills", json=SKILL | {"strategy": text}).json() for text in ("One.", "Two.", "One.")]
    assert [each["number"] for each in saved] == [1, 2, 1]
    assert heidi.get("/skills").json()["items"] == [saved[1]]
    assert heidi.get("/skills/dips/2/versions").json()["items"] == saved[:2]
    assert heidi.get(f"/skills/dips/2/versions/{saved[0]['version'][:8]}").json() == saved[0]
    assert refusal(heidi.post("/skills", json=SKILL | {"max_steps": 0})) == (422, "max_steps")
    by_version = DAILY | {"skill": {"name": "dips/2", "version": 1}, "model": "cheap"}
    assert heidi.post("/runs/estimate", json=by_version).status_code == 200
    assert refusal(alice.post("/runs/estimate", json=by_version)) == (404, "skill")
    assert refusal(alice.get("/skills/dips/2/versions")) == (404, "name")
