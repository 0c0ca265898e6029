"""Jobs behind real servers, on real worker processes. Only the models are stand-ins."""

import json
import os
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

import backtape
from backtape.adapters.model.scripts import calls
from backtape.api.jobs import list_jobs
from support import mcp_server
from support.browser import chromium, clean_page, fits_its_width, needs_browser
from support.jobs import DATES, PRICES, Comparison, Gate, assert_sound, date_of, failing, holds, orders, statuses
from support.servers import has_ended, wait_for
from support.web_server import WebServer, refusal

BULL, BEAR = orders("buy", 10), orders("sell", 10)
MARKUP = "<b>bear</b>"
DAILY = 'skill = "skill.toml"\nevery = "1d"'
STARTS_LATE = """
import pathlib, runpy, sys

if not (mark := pathlib.Path(__file__).with_name("tried")).exists():
    sys.exit(mark.touch())
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    workspace, home = tmp_path_factory.mktemp("workspace"), tmp_path_factory.mktemp("home")
    with (
        WebServer(
            workspace, home, BACKTAPE_MAX_WORKERS="1", BACKTAPE_IDLE_EXIT="100", BACKTAPE_HEARTBEAT="0.5"
        ) as running,
        mock.patch.dict(os.environ, BACKTAPE_HOME=str(home)),
    ):
        yield running


def trigger(client, folder, **more):
    return client.post("/simulate/trigger", json={"config_path": f"{folder}/job.toml", **more})


def status_when(client, job_id, is_reached=lambda job: job["finished_at"]):
    def reached():
        job = client.get(f"/simulate/status/{job_id}").raise_for_status().json()
        return is_reached(job) and job

    return wait_for(reached, f"job {job_id}", 150, every_s=0.1)


@pytest.fixture(scope="module")
def alices(server):
    """Her client, and her job in which one model-day failed."""
    alice = server.add_user("alice")
    with Comparison(server.workspace / "first") as comparison:
        comparison.enter({"bull": BULL, MARKUP: failing(DATES[1:2], BEAR)})
        accepted = trigger(alice, "first")
        assert accepted.status_code == 202, accepted.text
        return alice, accepted.json(), status_when(alice, accepted.json()["job_id"])


def test_a_trigger_is_accepted_followed_and_then_current(server, alices):
    alice, accepted, job = alices
    assert (accepted["status"], accepted["date_range"], accepted["models"]) == ("accepted", DATES[:3], ["bull", MARKUP])
    assert (accepted["created_at"], job["job_id"] in accepted["message"]) == (job["created_at"], True)
    assert (job["status"], job["config_path"]) == ("partial", "first/job.toml")
    assert [job["progress"][name] for name in ("total_model_days", "completed", "failed")] == [6, 5, 1]
    assert alice.get("/simulate/current").json() == job
    assert server.cli("job", "status", job["job_id"], "--json").json | {"config_path": "first/job.toml"} == job
    again = trigger(alice, "first/../first")
    assert (again.status_code, again.json()["status"]) == (200, "current")
    assert (again.json()["last_simulation_date"], again.json()["next_trading_day"]) == (DATES[2], DATES[3])
    assert [(each["job_id"], each["failed"]) for each in alice.get("/jobs").json()["items"]] == [(job["job_id"], 1)]


def test_results_are_chosen_by_date_and_model(alices):
    alice, _, job = alices
    assert alice.get("/results?date=&model=&detail=").json()["total"] == 6
    (day,) = alice.get("/results", params={"date": DATES[2], "model": "bull"}).json()["items"]
    assert (day["daily_pnl_usd"], day["positions"][0]["qty"], "trades" in day) == (400, 10, False)
    bull, bear = alice.get("/results", params={"job_id": job["job_id"], "detail": "full", "limit": 2}).json()["items"]
    assert (bull["trades"][0]["side"], bear["trades"][0]["side"]) == ("buy", "sell")
    assert bull["reasoning"][0]["steps"][0]["tools"][0]["name"] == "propose_order"
    assert alice.get("/results", params={"config_path": "first/job.toml", "start": DATES[1]}).json()["total"] == 4
    for field, value in (("date", "2025-02-30"), ("end", "7"), ("detail", "all"), ("config_path", "../x.toml")):
        assert refusal(alice.get("/results", params={field: value})) == (422, field)


def test_only_its_user_sees_a_job_and_a_request_names_nothing_but_a_spec_inside(server, alices, tmp_path):
    job_id, bob = alices[2]["job_id"], server.add_user("bob")
    for path in (f"/simulate/status/{job_id}", f"/jobs/{job_id}", f"/results?job_id={job_id}", "/simulate/current"):
        assert (server.client().get(path).status_code, bob.get(path).status_code) == (401, 404)
    assert (trigger(server.client(), "first").status_code, bob.post(f"/jobs/{job_id}/cancel").status_code) == (401, 404)
    assert (bob.get("/jobs").json()["total"], bob.get("/results").json()["total"]) == (0, 0)
    with Comparison(tmp_path) as outside, Comparison(server.workspace / "leaky") as leaky:
        outside.enter({"a": holds})
        leaky.enter({"a": holds})
        (server.workspace / "link").symlink_to(tmp_path)
        (leaky.folder / "bars.csv").unlink()
        (leaky.folder / "bars.csv").symlink_to(tmp_path / "bars.csv")
        for folder in (tmp_path, os.path.relpath(tmp_path, server.workspace), "link", "leaky", "absent"):
            assert refusal(trigger(bob, folder)) == (422, "config_path")
        for field in ("models", "base_url", "api_key_env", "settings"):
            assert refusal(trigger(bob, "first", **{field: "x"})) == (422, field)
    assert bob.get("/jobs").json()["total"] == 0


def test_a_dear_job_needs_confirming_and_is_held_to_the_daily_budget(server):
    carol = server.add_user("carol")
    with Comparison(server.workspace / "dear") as comparison:
        comparison.enter({"dear": holds}, usd=300, settings={"dear": {"max_output_tokens": 20}})
        asked = trigger(carol, "dear")
        assert (asked.status_code, asked.json()["code"]) == (409, "confirm_required")
        server.cli("budget", "--user", "carol", "--set", "0")
        assert trigger(carol, "dear", confirm=True).status_code == 402
        assert (carol.get("/jobs").json()["total"], comparison.take_asked()) == (0, [])
        server.cli("budget", "--user", "carol", "--set", "4")
        job = status_when(carol, trigger(carol, "dear", confirm=True).json()["job_id"])
    assert statuses(job["progress"])["dear"].endswith("o")
    assert "daily budget" in next(day["error"] for day in job["progress"]["details"] if day["owed"])
    assert carol.get("/budget").json()["spent_usd"] <= 4


def test_two_servers_make_one_job_which_outlives_its_server_and_its_worker(server):
    gate = Gate(DATES[1], failing(DATES[1:2], BEAR))
    with (
        Comparison(server.workspace / "raced") as comparison,
        WebServer(server.workspace, server.home, stop_bus=False, **server.environment) as second,
    ):
        comparison.enter({"bull": BULL, "slow": gate})
        clients = [each.client(server.token) for each in (server, second) * 3]
        with ThreadPoolExecutor(len(clients)) as threads:
            answers = list(threads.map(lambda client: trigger(client, "raced"), clients))
        assert sorted(answer.status_code for answer in answers) == [200] * 5 + [202]
        (job_id,) = {answer.json()["job_id"] for answer in answers}
        assert all(
            answer.json()["progress"]["total_model_days"] == 6 for answer in answers if answer.status_code == 200
        )
        assert second.http.get("/jobs").json()["total"] == 1

        gate.wait_until_reached()
        status_when(server.http, job_id, lambda job: statuses(job["progress"]) == {"bull": "ccp", "slow": "crp"})
        comparison.write_bars(PRICES[:8])
        refused = trigger(second.http, "raced")
        assert (refused.status_code, refused.json()["current_job_id"]) == (409, job_id)
        assert "backtape_active_jobs 1.0" in server.http.get("/metrics").text

        (worker,) = backtape.workers()
        assert worker.job_id == job_id
        second.stop(kill=True)
        playing = psutil.Process(worker.pid).children()
        psutil.Process(worker.pid).kill()
        # The job's own process follows its worker a moment later, and until then could still record the reply.
        wait_for(lambda: all(map(has_ended, playing)), "the job's process to end")
        gate.open()
        job = status_when(second.start().http, job_id)
        assert statuses(job["progress"]) == {"bull": "ccc", "slow": "cfc"}
        assert [each["total_return_pct"] for each in job["leaderboard"]["models"]] == [2, -2]
        # Only the call that was in flight is made again.
        assert [asked for asked, times in Counter(comparison.take_asked()).items() if times > 1] == [
            ("slow", "2025-01-07T12:00Z")
        ]
    assert_sound(each["run_id"] for each in job["leaderboard"]["models"])


def samples_of(server):
    families = text_string_to_metric_families(server.http.get("/metrics").text)
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def log_lines(server):
    logs = [path.read_text() for path in (server.home / "workers").glob("*.log")]
    return [json.loads(line) for log in logs for line in log.splitlines() if line.startswith("{")]


def test_metrics_and_log_lines_tell_of_jobs(server, alices):
    job = alices[2]
    samples = samples_of(server)
    statuses_now = Counter(each.status for each in list_jobs())
    assert samples["backtape_jobs", "partial"] == statuses_now["partial"] > 0
    assert samples["backtape_job_duration_seconds_count",] == statuses_now.total()
    assert samples["backtape_model_days_total", MARKUP, "failed"] == 1
    assert samples["backtape_model_day_duration_seconds_count", MARKUP] == 3
    seconds = sum(day["duration_seconds"] for day in job["progress"]["details"] if day["model"] == MARKUP)
    assert samples["backtape_model_day_duration_seconds_sum", MARKUP] == pytest.approx(seconds)

    lines = log_lines(server)
    (failure,) = [line for line in lines if line["event"] == "model_day_failed" and line["job_id"] == job["job_id"]]
    run_id = job["progress"]["details"][1]["run_id"]
    assert (failure["run_id"], failure["model"], failure["date"]) == (run_id, MARKUP, DATES[1])


def test_each_day_is_tried_while_an_mcp_server_is_down_and_its_latency_reaches_the_metrics(server):
    def crashes_the_server(request):
        return calls("research__crash") if date_of(request) == DATES[1] else holds(request)

    with Comparison(server.workspace / "research") as comparison:
        # It fails to start on the first day, and is crashed by the model on the second day.
        (comparison.folder / "start.py").write_text(STARTS_LATE)
        command = [sys.executable, str(comparison.folder / "start.py"), mcp_server.__file__, "pids"]
        (comparison.folder / "skill.toml").write_text('name = "asks"\nstrategy = "Ask."\nmcp = ["research"]')
        comparison.enter({"a": crashes_the_server}, settings={"a": {"mcp.research.command": command}}, agent=DAILY)
        job_id = backtape.submit_job(comparison.spec).job_id
        progress = status_when(server.http, job_id)["progress"]
    assert statuses(progress) == {"a": "ffc"}
    for day in progress["details"][:2]:
        assert "MCP server research could not be reached" in day["error"] and "resume" not in day["error"]
    assert_sound([progress["details"][0]["run_id"]])
    failures = [line for line in log_lines(server) if line["event"] == "model_day_failed" and line["job_id"] == job_id]
    assert [line["exception"].count("Traceback") > 0 for line in failures] == [True, True]
    wait_for(lambda: samples_of(server)["backtape_mcp_latency_seconds_count",] == 2, "the worker's report", every_s=0.2)
    assert samples_of(server)["backtape_bus_latency_seconds_bucket", "+Inf"] > 100


@needs_browser
def test_the_page_shows_the_leaderboard_and_the_grid(server, alices):
    from playwright.sync_api import expect

    headers = {"Authorization": alices[0].headers["authorization"]}
    with chromium() as browser, clean_page(browser, server.url, extra_http_headers=headers) as page:
        page.goto(f"{server.url}/#/jobs")
        page.get_by_role("link", name="first/job.toml").click()
        rows = page.get_by_label("Leaderboard").locator("tbody tr")
        expect(rows).to_contain_text(["bull+2.00%", f"{MARKUP}−2.00%", "Buy and hold+30.00%"])  # noqa: RUF001
        grid = page.get_by_label("Model-days")
        expect(grid.locator("tbody tr").nth(1)).to_contain_text("Failed +2.00%")
        grid.get_by_role("link", name="Failed").click()
        expect(page.get_by_role("dialog").get_by_role("link")).to_have_count(2)
        expect(page.get_by_role("dialog")).to_contain_text("scripted refusal")
        page.get_by_role("button", name="Close").click()
        page.set_viewport_size({"width": 375, "height": 700})
        assert fits_its_width(page)
        page.get_by_role("button", name="Catch up").click()
        expect(page.get_by_role("dialog")).to_contain_text("Every model has played 2025-01-08")
