"""A stored run resumes only if its requests can be made again byte for byte, so their wording is part of its format.

If this fails, restore the wording. New wording needs a new format version, and the old kept for the runs that have it.
"""

import json
from functools import partial

import pytest

from backtape.events.digest import content_name
from backtape.service.lifecycle import create
from support.skill_tour import TOURS, every_order

PINNED = {
    1: {
        "skill_perp": "41c5a4ed6cad1a54bdbab528ea279c842436505680521bbe1d50c806e753089d",
        "skill_blind": "ba4e7f7f878fad997bafb5a30340443124d61cbc5d81235c04a358e32c7aed78",
        "skill_brief": "577e55b0e13ed037e759eab09a9b6595aa6fd7d233b007ab05456b153f32508c",
    },
    2: {
        "skill_perp": "6ac68d95333ae8b660e43f479c9168c8ab54506d3ac50b3788d53177447cb075",
        "skill_blind": "7bb00296a9d18bc223651359040f940044eb4f2ffd8f2be7b7463bf4ed9159e9",
        "skill_brief": "fe35d5619b5984f8293a56401d4b8be39377bb51d223d28ffd36d6ad5b146840",
        "every_order": "4cbedb1b826727c253d44bc5611a01b9e5fcc26e9a7911239fe3d54a2339b305",
    },
}


@pytest.mark.parametrize(("version", "name"), [(version, name) for version in PINNED for name in PINNED[version]])
def test_what_a_model_is_sent_changes_only_with_the_format(version, name, monkeypatch):
    monkeypatch.setattr(create, "prepare_market", partial(create.prepare_market, version=version))
    result, requests = (TOURS | {"every_order": every_order})[name](None)
    assert (result.events[0].format, result.metrics["failed_decisions"]) == (version, 0)
    assert content_name(json.dumps(requests).encode()) == PINNED[version][name]
