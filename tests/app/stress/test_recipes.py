import pytest

from backtape.events.errors import InputError
from backtape.stress import FaultSpec, Match, Recipe, Selection, run
from support.stress_targets import now, scenario, simulate, taking


async def failing():
    raise OSError("down")


def three(called):
    def noting(name):
        async def call():
            called.setdefault(name, now())

        return call

    return [
        scenario(noting("a"), id="a", rps=5, tags=("api",)),
        scenario(noting("b"), id="b", rps=5, tags=("api", "slow")),
        scenario(noting("c"), id="c", rps=5, kind="chaos", recovery=1, fault=FaultSpec(probability=0)),
    ]


@pytest.mark.parametrize(
    ("recipe", "expected"),
    [
        (None, "abc"),
        (Recipe(select=Selection(ids=("c", "a"))), "ac"),
        (Recipe(select=Selection(tags=("api",))), "ab"),
        (Recipe(select=Selection(kinds=("chaos",), tags=("slow",))), "bc"),
        (Recipe(select=Selection(only_kinds=("chaos",))), "c"),
        (Recipe(select=Selection(ids=("a", "c"), only_kinds=("load",))), "a"),
        (Recipe(select=Selection(exclude=("slow", "c"))), "a"),
        (Recipe(select=Selection(tags=("api",)), exclude=Match(ids=("a",))), "b"),
    ],
)
def test_only_the_selected_scenarios_run(recipe, expected):
    called = {}
    units = simulate(three(called), recipe).envelope.units
    assert "".join(called) == "".join(unit.slug for unit in units) == expected


@pytest.mark.parametrize(
    ("recipe", "complaint"),
    [
        (Recipe(select=Selection(ids=())), "selects no scenario"),
        (Recipe(exclude=("api", "c")), "selects no scenario"),
        (Recipe(exclude=("slwo",)), "no scenario has the id or tag 'slwo'. Did you mean 'slow'"),
        (Recipe(max_parallel=0), "max_parallel must be at least 1"),
        ("nightly", "there is no recipe 'nightly'"),
    ],
)
def test_a_bad_recipe_runs_nothing(recipe, complaint):
    called = {}
    with pytest.raises(InputError, match=complaint):
        simulate(three(called), recipe)
    assert not called


@pytest.mark.parametrize(
    ("recipe", "starts"), [(Recipe(), [0, 1, 2]), (Recipe(mode="parallel", max_parallel=2), [0, 0, 1])]
)
def test_scenarios_take_turns_or_run_side_by_side(recipe, starts):
    called = {}
    simulate(three(called), recipe)
    assert [round(called[name]) for name in "abc"] == starts


@pytest.mark.parametrize(("fail_fast", "ending"), [(False, "complete"), (True, "skipped")])
def test_a_failure_stops_the_rest_only_when_asked(fail_fast, ending):
    called = {}
    result = simulate([scenario(failing), *three(called)], Recipe(fail_fast=fail_fast))
    assert [unit.ending for unit in result.envelope.units] == ["complete", ending, ending, ending]
    assert (bool(called), result.passed) == (not fail_fast, False)
    assert result.envelope.units[0].error == "the load window failed error_rate == 0 (was 1)"


def test_each_scenario_has_its_own_time_out():
    scenarios = [scenario(taking(0), id=name, duration=3, timeout=limit) for name, limit in [("a", None), ("b", 4)]]
    first, second = simulate(scenarios, Recipe(timeout=2)).scenarios
    assert (first.ending, second.ending, first.windows[0].failures) == ("timed_out", "complete", {})


async def test_run_works_inside_a_running_loop_as_in_a_notebook():
    result = run(scenario(taking(0), duration=0.05, drain=60), store=False)
    assert (result.passed, result.stored, result.scenarios[0].windows[0].metrics.total_requests) == (True, False, 5)
