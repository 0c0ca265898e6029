"""A home that a release left opens whole, and its unfinished work ends as it did there."""

import json

import pytest
from kept import home as kept_home
from kept.recipe import HERE

import backtape
from support.web_server import WebServer


@pytest.fixture(params=sorted(HERE.glob("format-*/home.zip")), ids=lambda file: file.parent.name)
def record(request, home, monkeypatch):
    monkeypatch.setenv("BACKTAPE_LAUNCHER", "none")
    kept_home.unpack(request.param, home)
    return json.loads(request.param.with_suffix(".json").read_text())


def test_a_kept_home_opens_with_all_that_it_held(record):
    assert kept_home.contents() == record["contents"]
    for run_id, run in record["contents"]["runs"].items():
        for check in (backtape.verify(run_id), backtape.replay(run_id), backtape.replay(run_id, agent=True)):
            assert (run_id, check.error, check.digest) == (run_id, None, run["digest"])


def test_a_kept_home_serves_its_user_and_its_stress_results(record, home, tmp_path):
    with WebServer(tmp_path, home) as server:
        assert server.client(kept_home.TOKEN).get("/budget").json()["limit_usd"] == 2.5
        stress = server.http.get(f"/stress/{record['stress_id']}").raise_for_status().json()
    assert [scenario["id"] for scenario in stress["scenarios"]] == ["quick"]


def test_the_work_in_a_kept_home_goes_on_as_it_did_in_its_release(record, home):
    assert kept_home.go_on(home) == record["afterwards"]
