"""A skill on a real model and server: recorded, killed, resumed and replayed. `make real-model` runs this."""

import json
import os
import subprocess
import sys
import time
from urllib.parse import urlsplit

import pytest

import backtape
from support.skills import Ran, assert_replays, bars, settled

URL = os.environ.get("BACKTAPE_TEST_MODEL_URL")
NAME = os.environ.get("BACKTAPE_TEST_MODEL") or "any"
TOKENS = os.environ.get("BACKTAPE_TEST_MODEL_TOKENS", "1024")
pytestmark = [
    pytest.mark.skipif(not URL, reason="needs a model server: see `make real-model`"),
    pytest.mark.timeout(3_600),
]

SKILL = """
name = "real"
strategy = "If you hold nothing, buy qty 1. Otherwise hold."
tools = ["propose_order"]
max_steps = 2
context = { bars = 2 }
"""
SPEC = """
market = {{ bars = {{ BTC = "bars.csv" }}, kind = "spot" }}
agent = {{ skill = "skill.toml" }}

[model]
name = {name}
base_url = {url}
usd_per_million_input = 0
usd_per_million_output = 0
max_output_tokens = {tokens}
temperature = 0
timeout = 900
"""


def logged_calls():
    try:
        return Ran(backtape.load("real"), []).of("model_call")
    except backtape.BacktapeError:
        return []


def test_a_skill_is_recorded_killed_resumed_and_replayed(home, tmp_path):
    assert urlsplit(URL).hostname in ("127.0.0.1", "localhost", "::1"), "It prices the model at $0, so keep it local."
    bars([100, 101, 102]).to_csv(tmp_path / "bars.csv", index=False)
    (tmp_path / "skill.toml").write_text(SKILL)
    (tmp_path / "spec.toml").write_text(SPEC.format(name=json.dumps(NAME), url=json.dumps(URL), tokens=TOKENS))
    with subprocess.Popen([sys.executable, "-m", "backtape", "run", "spec.toml", "--id", "real"], cwd=tmp_path) as run:
        try:
            while not logged_calls():
                assert run.poll() is None, "The run ended before its first reply."
                time.sleep(0.2)
        finally:
            run.kill()
    before = logged_calls()
    assert backtape.load("real").status != "complete", "The model was too quick for the kill."
    ran = Ran(settled(backtape.resume, "real"), [])
    calls = ran.of("model_call")
    for call in calls:
        print(call.input_tokens, call.output_tokens, call.error or call.reply["choices"][0])
    print(ran.result.status, ran.result.error, ran.result.metrics, *ran.result.warnings, sep="\n")
    assert (ran.result.status, calls[: len(before)]) == ("complete", before)
    assert len({call.at for call in calls}) == 3
    assert all(call.error is None and call.input_tokens and call.cost_usd == 0 for call in calls)
    assert_replays(ran.result)
