import hashlib
import json
import shutil
import socket

import pytest

from backtape.starter import write_starter
from support.cli import cli, cli_process
from support.projects import FLIPPER, SPEC, bars_csv, write_project
from support.servers import Server

# Buys at the opens 100, 103, 99, 104 and 105, sells at 101, 102, 98 and 107, and the last close is 110.
FINAL_EQUITY = 10_000 + (1 - 1 - 1 + 3 + 5) - 0.00045 * (511 + 408)


def test_run_prints_the_metrics_that_status_and_report_give_later(tmp_path):
    ran = cli("run", write_project(tmp_path), "--json")
    assert (ran.code, ran.json["status"]) == (0, "complete")
    assert ran.json["metrics"]["final_equity_usd"] == pytest.approx(FINAL_EQUITY, abs=1e-8)
    assert "No funding rates for BTC" in ran.json["warnings"][0]
    for command in ("status", "report"):
        assert cli(command, ran.json["run_id"], "--json").json == ran.json
    listed = {run["run_id"]: run for run in cli("runs", "--json").json}[ran.json["run_id"]]
    assert (listed["status"], listed["progress"], listed["ticks_done"]) == ("complete", 1, 10)


def test_a_run_is_derived_again_with_its_files_and_cache_gone(tmp_path, home):
    digest = cli("run", write_project(tmp_path / "mine"), "--id", "kept", "--json").json["digest"]
    shutil.rmtree(tmp_path / "mine")
    (home / "cache.sqlite").unlink()
    for command in (["verify"], ["replay"], ["replay", "--agent"], ["rebuild"]):
        checked = cli(*command, "kept", "--json")
        assert (checked.code, checked.json["ok"], checked.json["digest"]) == (0, True, digest)
    assert hashlib.sha256(cli("events", "kept").out.encode()).hexdigest() == digest


def test_a_divergence_names_the_first_event_and_field(tmp_path, monkeypatch):
    agent = "import os\n" + FLIPPER.replace("qty=self.qty", "qty=float(os.environ['SIZE'])")
    monkeypatch.setenv("SIZE", "1")
    run_id = cli("run", write_project(tmp_path, agent), "--json").json["run_id"]
    monkeypatch.setenv("SIZE", "2")
    assert cli("replay", run_id).code == 0
    replayed = cli("replay", run_id, "--agent", "--json")
    assert (replayed.code, replayed.json["seq"], replayed.json["field"]) == (1, 3, "actions[0].qty")


def test_the_digest_is_the_same_in_any_process_zone_and_home(tmp_path, home):
    here = cli("run", write_starter(tmp_path / "one", days=10), "--json").json
    assert here["metrics"]["total_trades"] > 0 and not here["warnings"]
    moved = shutil.copytree(tmp_path / "one", tmp_path / "another place")
    with Server(tmp_path / "team") as server:
        settings = {"TZ": "Asia/Kathmandu", "PYTHONHASHSEED": "4242", "BACKTAPE_HOME": str(tmp_path / "home")}
        there = cli_process("run", "spec.toml", "--json", cwd=moved, BACKTAPE_NATS_URL=server.url, **settings).json
    assert (there["digest"], there["metrics"]) == (here["digest"], here["metrics"])
    assert not (tmp_path / "home" / "bus").exists()


def test_what_an_agent_prints_stays_out_of_the_json(tmp_path):
    agent = "print('importing')\nclass Agent:\n    def decide(self, ctx):\n        print('deciding')\n"
    ran = cli("run", write_project(tmp_path, agent), "--json")
    assert ran.json["status"] == "complete"
    assert "importing" in ran.err and "deciding" in ran.err


def test_ten_failures_in_a_row_exit_1_and_name_the_line(tmp_path):
    ran = cli("run", write_project(tmp_path, "class Agent:\n    def decide(self, ctx):\n        1 / 0\n"), "--json")
    assert (ran.code, ran.json["status"], ran.json["metrics"]["failed_decisions"]) == (1, "error", 10)
    assert "agent.py, line 3: ZeroDivisionError" in ran.err


def test_the_profile_splits_the_time_and_leaves_the_digest_alone(tmp_path):
    spec = write_project(tmp_path)
    profiled = cli("run", spec, "--profile", "--json").json
    assert profiled["digest"] == cli("run", spec, "--json").json["digest"]
    total = profiled["profile"].pop("total")
    assert list(profiled["profile"]) == ["agent", "engine", "bus", "projections"]
    assert all(part["total_s"] > 0 for part in profiled["profile"].values())
    assert total["per_tick_us"] == pytest.approx(sum(p["total_s"] for p in profiled["profile"].values()) / 10 * 1e6)


@pytest.mark.parametrize(
    ("file", "text", "words"),
    [
        ("spec.toml", SPEC.replace("slippage_bps_per", "slipage_bps_per"), ["spec.toml", "slippage_bps_per_million"]),
        ("spec.toml", SPEC.replace("= 0", '= "none"'), ["spec.toml", "broker.slippage_bps_per_million"]),
        ("spec.toml", SPEC.replace("[broker]", "[broker]\ncash = -5"), ["broker.cash"]),
        ("spec.toml", SPEC.replace("bars.csv", "absent.csv"), ["absent.csv"]),
        ("spec.toml", SPEC.replace("[market]", "[market]\nstart = 2030-01-01"), ["range is empty", "2025-01-01"]),
        ("bars.csv", "", ["bars.csv", "empty"]),
        ("bars.csv", bars_csv([100, 101, 102]).replace(",103,100,", ",99,100,"), ["bars.csv, line 4", "high"]),
        ("agent.py", "import no_such_module", ["agent.py, line 1", "no_such_module"]),
        ("agent.py", "class Agent(:", ["agent.py, line 1", "SyntaxError"]),
    ],
)
def test_bad_input_exits_2_with_place_and_cause_and_leaves_no_run(tmp_path, file, text, words):
    spec = write_project(tmp_path)
    (tmp_path / file).write_text(text)
    ran = cli("run", spec, "--id", "never", "--json")
    assert (ran.code, ran.json["code"], ran.json["detail"] in ran.err) == (2, "invalid", True)
    assert all(word in ran.err for word in words), ran.err
    assert "There is no run" in cli("status", "never").err


@pytest.mark.parametrize("run_id", ["a.b", "*", ">", "../x", "a b", "x';--", ""])
def test_a_run_id_cannot_alter_a_subject_path_or_query(tmp_path, run_id):
    for command in (["run", write_project(tmp_path), "--id"], ["status"], ["events"], ["verify"], ["rebuild"]):
        refused = cli(*command, run_id)
        assert (refused.code, "not a valid run id" in refused.err) == (2, True)


def test_a_taken_id_is_refused_and_its_run_is_kept(tmp_path):
    first = cli("run", write_project(tmp_path), "--id", "taken", "--json").json
    again = cli("run", write_project(tmp_path, closes=[5, 6, 7]), "--id", "taken")
    assert (again.code, "already" in again.err) == (2, True)
    assert cli("status", "taken", "--json").json == first


@pytest.mark.parametrize("symbol", ["BTC/USDT:USDT", "BRK.B", "a.* >"])
def test_any_symbol_stays_data(tmp_path, symbol):
    run_id = cli("run", write_project(tmp_path, spec=SPEC.replace("BTC", f'"{symbol}"')), "--json").json["run_id"]
    fills = [json.loads(line) for line in cli("events", run_id, "--type", "fill").out.splitlines()]
    assert [fill["symbol"] for fill in fills] == [symbol] * 9


def test_an_unreachable_server_exits_2(tmp_path, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("BACKTAPE_NATS_URL", f"nats://secret@127.0.0.1:{deaf.getsockname()[1]}")
        ran = cli("run", write_project(tmp_path))
    assert ran.code == 2
    assert "BACKTAPE_NATS_URL" in ran.err and "secret" not in ran.err


def test_the_demo_is_labelled_synthetic_and_replays():
    shown = cli("demo")
    assert shown.code == 0
    assert "synthetic" in shown.out and "100%" in shown.err
    recorded, replayed = (shown.out.split(f"  {word}  ")[1].split()[0] for word in ("recorded", "replayed"))
    assert recorded == replayed and len(recorded) == 64
