"""A failed decision leads to its line, and failures can end a run."""

import pytest

import backtape
from support.cli import cli
from support.projects import SPEC, write_project

FAILS = """
import json


def lookup(table):
    return table["a"]


class Agent:
    def decide(self, ctx):
        if ctx.bar().close {when}:
            json.loads("{{}}", object_hook=lookup)
"""


def project(folder, when="< 100", more=""):
    return write_project(folder, FAILS.format(when=when), SPEC + more, [100, 99, 98, 101, 97])


class Live:
    def decide(self, ctx):
        raise KeyError("a")


def test_the_warning_and_the_audit_give_the_agents_own_frames_and_the_digest_has_no_path(tmp_path):
    result = backtape.run(project(tmp_path / "one"))
    assert backtape.run(project(tmp_path / "two")).digest == backtape.replay(result.run_id).digest == result.digest
    assert any("KeyError: 'a' (in agent.py, line 6)" in warning for warning in result.warnings)
    text = cli("audit", result.run_id, "--at", "2025-01-01T02:00").out
    assert (
        'agent.py, line 12, in Agent.decide\n    json.loads("{}", object_hook=lookup)\n  agent.py, line 6, in' in text
    )
    assert "decoder" not in text


def test_a_run_whose_every_decision_failed_ends_in_error(tmp_path):
    finished = cli("run", project(tmp_path, "> 0"), "--id", "all-failed")
    assert (finished.code, backtape.status("all-failed").status) == (1, "error")
    assert "Every decision failed (5). The last, at 2025-01-01T05:00:00Z in agent.py, line 6" in finished.err
    assert 'return table["a"]' in finished.err
    with pytest.raises(backtape.RunUnfinishedError, match="Every decision failed"):
        backtape.resume("all-failed")


@pytest.mark.parametrize(("key", "ticks"), [('on_failure = "fail"', 2), ("max_failures_in_a_row = 2", 3)])
def test_the_spec_says_how_many_failures_end_a_run(tmp_path, key, ticks):
    with pytest.raises(backtape.RunUnfinishedError, match=f"after {ticks} of 5 ticks") as raised:
        backtape.run(project(tmp_path, more=key))
    assert isinstance(raised.value.__cause__, KeyError)


def test_a_class_from_a_script_gives_the_scripts_line_and_the_same_log_as_its_stored_copy(tmp_path):
    spec = {"market": {"bars": project(tmp_path).with_name("bars.csv")}, "agent": {"python": Live}}
    line = Live.decide.__code__.co_firstlineno + 1
    with pytest.raises(backtape.RunUnfinishedError, match=f"test_failures.py, line {line}, in Live.decide") as live:
        backtape.run(spec)
    with pytest.raises(backtape.RunUnfinishedError, match=r'in Live.decide\n +raise KeyError\("a"\)') as stored:
        backtape.rerun(live.value.run_id)
    assert stored.value.result.digest == live.value.result.digest
