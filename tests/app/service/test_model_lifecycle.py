"""No recorded call is paid for again, whether a run is killed, forked or moved."""

import subprocess
import threading

import backtape
from backtape.adapters.model.scripts import calls, says, step_of
from backtape.adapters.model.stand_in import StandIn
from support.cli import COMMAND, cli
from support.skills import HOLD, SKILL, Ran, assert_replays, at, bars, spec_of

SIX = [100, 101, 102, 103, 104, 105]


def diarist(request):
    hour = request["messages"][1]["content"][21:23]
    return [calls("save_note", key=hour, text="seen"), calls("propose_order", action="buy", qty=1), HOLD][
        step_of(request)
    ]


def test_after_a_kill_only_the_call_in_flight_is_paid_twice_and_the_stored_skill_is_used(tmp_path):
    in_flight, killed = threading.Event(), threading.Event()

    def script(request):
        if len(stand_in.requests) == 8:
            in_flight.set()
            killed.wait(120)
        return diarist(request)

    with StandIn(script) as stand_in:
        bars(SIX).to_csv(tmp_path / "btc.csv", index=False)
        (tmp_path / "skill.toml").write_text('name = "diarist"\nstrategy = "Buy."')
        (tmp_path / "spec.toml").write_text(
            'market = { bars = { BTC = "btc.csv" } }\nagent = { skill = "skill.toml" }\n'
            f'model = {{ name = "killed", base_url = "{stand_in.url}" }}'
        )
        refused = cli("run", tmp_path / "spec.toml")
        assert (refused.code, "--yes" in refused.err, stand_in.requests) == (2, True, [])
        with subprocess.Popen([*COMMAND, "run", tmp_path / "spec.toml", "--id", "killed", "--yes"]) as process:
            was_reached = in_flight.wait(120)
            process.kill()
        killed.set()
        assert was_reached
        assert sum(event.type == "model_call" for event in backtape.load("killed").events) == 7
        whole = backtape.run(tmp_path / "spec.toml", yes=True)
        (tmp_path / "skill.toml").write_text('name = "diarist"\nstrategy = "Sell."')
        assert backtape.resume("killed").digest == whole.digest
    assert len(stand_in.requests) == 18 + 18 + 1


def test_a_fork_pays_only_for_what_follows_it_and_can_change_the_model_the_caps_or_the_skill():
    with StandIn(diarist) as first, StandIn(lambda request: says("Waiting.")) as second:
        parent = backtape.run(spec_of(first.model(), SIX))
        changes = {"model.name": "second", "model.base_url": second.url, "risk.max_position_pct": 7}
        ran = Ran(backtape.fork(parent.run_id, at(2), changes, yes=True), second.requests)
        assert (len(first.requests), [request["model"] for request in ran.requests]) == (18, ["second"] * 4)
        assert ran.openings[0].endswith('{"01":"seen","02":"seen"}')
        assert "max_position_pct 7" in ran.requests[0]["messages"][0]["content"]
        rewrite = {"agent.skill": SKILL | {"strategy": "Never trade."}}
        rewritten = backtape.fork(ran.result.run_id, at(4), rewrite, yes=True)
        assert len(second.requests) == 6
        assert second.requests[-1]["messages"][0]["content"].endswith("Never trade.")
    assert_replays(ran.result)
    assert_replays(rewritten)
    assert rewritten.config.agent.source in [each.version for each in backtape.skills("test-skill")]


def test_an_imported_run_replays_with_no_endpoint_and_no_key(tmp_path, monkeypatch):
    monkeypatch.setenv("TEST_MODEL_KEY", "0123456789")
    with StandIn(diarist) as stand_in:
        original = backtape.run(spec_of(stand_in.model(api_key_env="TEST_MODEL_KEY")))
    monkeypatch.delenv("TEST_MODEL_KEY")
    backtape.export_run(original.run_id, tmp_path / "run.zip")
    backtape.import_run(tmp_path / "run.zip", run_id="imported-skill")
    assert backtape.replay("imported-skill", agent=True, yes=True).digest == original.digest
