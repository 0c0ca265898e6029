"""A home that a release left opens whole, and its unfinished work ends as it did there."""

import json

import pytest
from kept import home as kept_home
from kept.recipe import HERE

import backtape
from backtape.api.event_loop import in_session
from backtape.stress.history import read_stress_run
from backtape.web.users import Credentials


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
    user = in_session(lambda session: Credentials(session.bus, "the-owners-token").of_token(kept_home.TOKEN))
    stress = in_session(lambda session: read_stress_run(session, record["stress_id"]))
    assert user.name == kept_home.USER
    assert (stress.passed, [scenario.id for scenario in stress.scenarios]) == (True, ["quick"])


def test_the_work_in_a_kept_home_goes_on_as_it_did_in_its_release(record, home):
    assert kept_home.go_on(home) == record["afterwards"]
