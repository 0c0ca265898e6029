"""Every later version does what a release did. If one fails, mend the code: the records never change."""

import pytest
from kept.recipe import recipes
from kept.runs import kept_runs

import backtape

KEPT = kept_runs()


@pytest.mark.parametrize("kept", KEPT, ids=str)
def test_a_kept_run_opens_verifies_and_replays(kept):
    record, replayed = kept.record, kept.replay(agent=True)
    for check in (backtape.verify(kept.imported()), kept.replay()):
        assert (check.error, check.digest) == (None, record["digest"])
    if "agent_diverges_at" in record:
        assert (replayed.ok, replayed.seq) == (False, record["agent_diverges_at"])
    else:
        assert (replayed.error, replayed.digest) == (None, record["digest"])
    assert kept.ending() == {name: record[name] for name in ("digest", "final_equity_usd")}


@pytest.mark.parametrize(
    ("kept", "label"), [(kept, label) for kept in KEPT for label in kept.record["sequels"]], ids=str
)
def test_a_kept_run_goes_on_as_it_did_in_its_release(kept, label):
    assert kept.sequel(label) == kept.record["sequels"][label]


def test_every_recipe_that_the_first_release_can_make_is_recorded():
    recorded = {kept.name: {*kept.record["sequels"]} for kept in KEPT if kept.format == 1}
    assert recorded == {name: {*recipe.sequels} for name, recipe in recipes().items() if recipe.since == 1}
