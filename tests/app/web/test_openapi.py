import subprocess
import sys
from pathlib import Path

from msgspec.structs import replace

from backtape.stress import Scenario, Workload, run
from backtape.stress.plan import make_plan

RECIPE = Path(__file__).parents[3] / "examples" / "stress" / "api.toml"


def test_generated_requests_get_documented_answers_and_never_a_500(server, tmp_path):
    token = server.cli("users", "add", "fuzzer").out.strip()
    client, body = server.client(token), {"config_path": "spec.toml", "agent": "agents.py:Flip"}
    run_id = server.settled(client.post("/runs", json=body).json()["run_id"], client)["run_id"]
    (tmp_path / "schemathesis.toml").write_text(f'[parameters]\nrun_id = "{run_id}"\nother_id = "{run_id}"\n')
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json", "--no-color"]
    command += ["--header", f"Authorization: Bearer {token}", "--seed", "1", "--max-examples", "4"]
    command += ["--phases", "examples,fuzzing", "--suppress-health-check", "all", "--request-timeout", "120"]
    # A path that fits the schema may still name no file, and each of these two would only queue the same run again.
    command += ["--exclude-checks", "positive_data_acceptance", "--exclude-path-regex", "/(demo|rerun)$"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "request_crashed" not in server.log_path.read_text()


def test_a_wrong_method_is_told_all_the_right_ones(server):
    assert server.http.put("/runs").headers["allow"] == "GET, POST"


def test_every_request_of_the_pre_deploy_recipe_gets_the_answer_that_it_expects(server, alice, finished, monkeypatch):
    monkeypatch.setenv("BACKTAPE_URL", server.url)
    monkeypatch.setenv("BACKTAPE_TOKEN", alice.headers["authorization"].split()[1])
    monkeypatch.setenv("RUN_ID", finished["run_id"])
    once = [
        Scenario(
            id=each.id, target=replace(each.target, timeout=120), duration=0.1, workload=Workload(rps=10), drain=60
        )
        for each, _ in make_plan(RECIPE, "pre-deploy").scenarios
    ]
    result = run(once, store=False)
    assert [unit.error for unit in result.envelope.units] == [None] * 7
