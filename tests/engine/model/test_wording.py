"""A stored run resumes only if its requests can be made again byte for byte, so their wording is part of its format.

If this fails, restore the wording. New wording needs a new format version, and the old kept for the runs that have it.
"""

import json

import pytest

from backtape.events.base import FORMAT_VERSION
from backtape.events.digest import content_name
from support.skill_tour import TOURS

PINNED = {
    1: {
        "skill_perp": "41c5a4ed6cad1a54bdbab528ea279c842436505680521bbe1d50c806e753089d",
        "skill_blind": "ba4e7f7f878fad997bafb5a30340443124d61cbc5d81235c04a358e32c7aed78",
        "skill_brief": "577e55b0e13ed037e759eab09a9b6595aa6fd7d233b007ab05456b153f32508c",
    }
}
PINNED[2] = PINNED[1]


@pytest.mark.parametrize("name", TOURS)
def test_what_a_model_is_sent_changes_only_with_the_format(name):
    result, requests = TOURS[name](None)
    assert result.metrics["failed_decisions"] == 0
    assert content_name(json.dumps(requests).encode()) == PINNED[FORMAT_VERSION][name]
