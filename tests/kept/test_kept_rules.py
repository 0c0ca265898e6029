"""No rule can be added without a kept run that depends on what format 1 does instead."""

import warnings
from functools import partial

import pytest
from kept.recipe import HERE
from kept.runs import kept_runs
from msgspec.structs import replace

from backtape.adapters.bus import stop_embedded
from backtape.events.rules import RULES, Rules

GUARDS = HERE / "guards"


@pytest.fixture(scope="module", autouse=True)
def _own_home(tmp_path_factory):
    """What is stored or cached under the wrong rules must not reach other tests."""
    path = tmp_path_factory.mktemp("flipped")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BACKTAPE_HOME", str(path))
        yield
    stop_embedded(path)


def replays(kept, agent):
    return kept.replay(agent).digest == kept.record["digest"]


def goes_on(kept, label):
    return kept.sequel(label) == kept.record["sequels"][label]


def replay_checks(kept):
    ways = (False,) if "agent_diverges_at" in kept.record else (False, True)
    return [partial(replays, kept, agent) for agent in ways]


def sequel_checks(kept):
    return [partial(goes_on, kept, label) for label in kept.record["sequels"]]


def named_guard(rule):
    file = GUARDS / rule
    return file.read_text().strip() if file.exists() else None


def search(rule):
    """The named guard, then the runs whose names have most words of the rule's. Replays are cheaper than sequels."""
    words, runs = set(rule.split("_")), [kept for kept in kept_runs() if kept.format == 1]
    runs.sort(key=lambda kept: -len(words & set(kept.name.split("-"))))
    named = [kept for kept in runs if kept.name == named_guard(rule)]
    for among in (named, runs):
        for checks in (replay_checks, sequel_checks):
            yield from ((kept, check) for kept in among for check in checks(kept))


def holds_under(rules, check):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(RULES, 1, rules)
        try:
            return check()
        except Exception:
            return False


@pytest.mark.parametrize("rule", Rules.__struct_fields__)
def test_giving_format_1_a_later_rule_breaks_a_kept_run(rule):
    flipped = replace(RULES[1], **{rule: getattr(RULES[max(RULES)], rule)})
    assert flipped != RULES[1], f"{rule} is the same in every format, so it is no rule."
    for kept, check in search(rule):
        kept.imported()  # an import replays the run, so it has to come before the flip
        if not holds_under(flipped, check) and check():
            break
    else:
        pytest.fail(f"No kept run depends on {rule}. tests/kept/README.md says how to add one.")
    if kept.name != named_guard(rule):
        warnings.warn(f"To spare this search: echo {kept.name} > tests/kept/guards/{rule}", stacklevel=1)


def test_each_guard_names_a_rule_and_a_kept_run():
    guards = {file.name: named_guard(file.name) for file in GUARDS.glob("[!.]*")}
    assert guards.keys() <= {*Rules.__struct_fields__}
    assert {*guards.values()} <= {kept.name for kept in kept_runs()}
