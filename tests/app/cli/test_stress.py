"""`backtape stress` as a process, and the examples."""

import json
import os
import re
import runpy
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from support.servers import wait_for
from support.stress_targets import simulate

EXAMPLES = Path(__file__).parents[3] / "examples" / "stress"
TARGETS = """
import asyncio
from pathlib import Path

print("importing")

async def fine():
    print("called")
    Path(__file__).with_name("called").touch()

async def down():
    raise OSError("\\x1b[2Jdown")
"""


def command(folder, *scenarios):
    (folder / "targets.py").write_text(TARGETS)
    (folder / "stress.toml").write_text(
        "".join(
            f'[[scenarios]]\nid = "{name}"\ntarget = {{ python = "targets.py:{name}" }}\nduration = {duration}\n'
            f'workload = {{ rps = 50 }}\ndrain = 60\nassertions = ["error_rate < 0.5", "total_requests > 0"]\n'
            for name, duration in scenarios
        )
    )
    return [sys.executable, "-m", "backtape", "stress", str(folder / "stress.toml")]


def finished(arguments):
    return subprocess.run(arguments, capture_output=True, text=True, timeout=120)


def test_json_is_one_document_with_a_unit_per_scenario_and_a_signal_per_failed_assertion(home, tmp_path):
    done = finished([*command(tmp_path, ("fine", 0.1), ("down", 0.1)), "--json"])
    document = json.loads(done.stdout)
    envelope = document["envelope"]
    assert (done.returncode, document["stored"], envelope["verdict"]["passed"]) == (1, True, False)
    assert [(unit["slug"], unit["passed"], unit["error"]) for unit in envelope["units"]] == [
        ("fine", True, None),
        ("down", False, "the load window failed error_rate < 0.5 (was 1)"),
    ]
    assert envelope["units"][0]["duration_ms"] >= 100
    assert envelope["signals"] == [
        {"slug": "down", "window": "load", "assertion": "error_rate < 0.5", "metric": "error_rate", "actual": 1}
    ]


def test_the_verdict_survives_a_bus_that_is_down(home, tmp_path, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("BACKTAPE_NATS_URL", f"nats://hunter2@127.0.0.1:{deaf.getsockname()[1]}")
        monkeypatch.setenv("BACKTAPE_BUS_PATIENCE", "0")
        done = finished(command(tmp_path, ("fine", 0.1)))
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "PASSED: 1 of 1 passed. Not stored.")
    assert "warning: The results were not stored. Cannot reach" in done.stderr
    assert "hunter2" not in done.stderr


def test_nothing_runs_when_a_target_does_not_import(home, tmp_path):
    done = finished(command(tmp_path, ("fine", 0.1), ("absent", 0.1)))
    assert (done.returncode, done.stdout, (tmp_path / "called").exists()) == (2, "", False)
    assert "targets.py has no 'absent'" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_terminal_gets_a_live_table_and_ctrl_c_keeps_what_was_measured(home, tmp_path, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = os.openpty()
    os.set_blocking(screen, False)
    drawn = bytearray()

    def shows_progress():
        with suppress(BlockingIOError):
            drawn.extend(os.read(screen, 65_536))
        return re.search(rb"fine +load +\d+/150 s +[1-9]", drawn)

    arguments = [*command(tmp_path, ("fine", 150), ("down", 150)), "--json"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=terminal) as process:
        try:
            wait_for(shows_progress, "the live table")
            process.send_signal(signal.SIGINT)
            document = json.loads(process.communicate(timeout=120)[0])
        finally:
            process.kill()
            os.close(screen)
            os.close(terminal)
    assert (process.returncode, document["stored"]) == (1, True)
    assert [unit["ending"] for unit in document["envelope"]["units"]] == ["interrupted", "skipped"]
    assert document["scenarios"][0]["windows"][0]["metrics"]["successful_requests"] > 0


@pytest.fixture
def examples(tmp_path, monkeypatch):
    folder = shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.syspath_prepend(folder)
    return folder


def test_the_example_file_passes(examples):
    run = simulate(examples / "stress.toml", "quick")
    assert [(unit.slug, unit.error) for unit in run.envelope.units] == [("fills-burst", None), ("fills-recover", None)]


def test_the_python_example_passes(examples, monkeypatch, capsys):
    monkeypatch.setattr("backtape.stress.run", simulate)
    runpy.run_path(str(examples / "from_python.py"), run_name="__main__")
    assert capsys.readouterr().out.startswith("passed: True")
