"""The spread of one spec's runs, and whether two variants differ by more than it."""

from statistics import median

import pytest
from msgspec.structs import replace

import backtape
from backtape.adapters.model.stand_in import StandIn
from support.cli import cli
from support.projects import write_project
from support.skills import SKILL, spec_of

GAMBLER = """
class Agent:
    def __init__(self, qty=1, note=""):
        self.qty = qty

    def decide(self, ctx):
        if not ctx.position():
            ctx.buy(qty=self.qty + ctx.random.random())
"""


@pytest.fixture
def gambler(tmp_path):
    return write_project(tmp_path, GAMBLER)


def test_each_metric_has_the_median_and_range_of_the_runs(gambler, worker):
    shown = cli("repeat", gambler, "--times", 3, "--json").json
    gains = [backtape.status(run_id).metrics["total_return_pct"] for run_id in shown["runs"]]
    assert len(set(gains)) == 3
    assert shown["metrics"]["total_return_pct"] == {
        "median": median(gains),
        "low": min(gains),
        "high": max(gains),
        "count": 3,
    }
    assert "median" in cli("repeat", gambler, "--times", 3).out


def test_variants_differ_only_where_their_ranges_are_apart(gambler, worker):
    result = backtape.repeat(gambler, 3, grid={"agent.params.qty": [1, 5, 5.001]})
    near, far = result.contrasts
    assert (near.best, near.other) == ({"agent.params.qty": 5.001}, {"agent.params.qty": 5})
    assert (near.differs, near.p_value > 0.5, far.differs, far.p_value) == (False, True, True, 0.1)
    assert "seem to differ 10% of the time" in str(result) and len(result.table) == 9


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["--times", 1], "from 2 to"), (["--grid", "agent.seed=1,2"], "agent.seed is varied twice")],
)
def test_a_repeat_that_makes_no_sense_is_refused(gambler, arguments, words):
    refused = cli("repeat", gambler, *arguments)
    assert (refused.code, words in refused.err) == (2, True)


def test_a_repeat_asks_the_model_afresh_and_diff_shows_the_prompts(worker):
    with StandIn() as stand_in:
        spec = spec_of(replace(stand_in.model(), reuse=True))
        skills = [SKILL, SKILL | {"strategy": "Buy high and sell higher."}]
        result = backtape.repeat(spec, 2, grid={"agent.skill": skills}, yes=True)
        calls = [backtape.load(run_id).calls for run_id in result.runs]
        assert len(stand_in.requests) == sum((each.kind == "model").sum() for each in calls) > 0
    assert [contrast.differs for contrast in result.contrasts] == [False]
    (text,) = backtape.diff(result.runs[0], result.runs[2]).texts
    assert text.diff.splitlines()[-2:] == ["-Buy low and sell high.", "+Buy high and sell higher."]
