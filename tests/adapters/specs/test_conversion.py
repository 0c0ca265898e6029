from enum import StrEnum
from typing import Annotated

import pytest
from msgspec import Meta, Struct, field

from backtape.adapters.specs import convert, problems
from backtape.events.errors import InputError


class Mode(StrEnum):
    FAST = "fast"
    SLOW = "slow"


class Load(Struct, tag_field="kind", tag="load", forbid_unknown_fields=True):
    low: float = 0
    high: float = 1

    def __post_init__(self):
        if self.low > self.high:
            raise ValueError("low is above high.")


class Chaos(Struct, tag_field="kind", tag="chaos"):
    seed: int


class Plan(Struct, forbid_unknown_fields=True):
    name: Annotated[str, Meta(min_length=1, description="Shown in reports")]
    steps: tuple[Load | Chaos, ...] = ()
    mode: Mode = Mode.FAST
    weights: dict[str, float] = field(default_factory=dict, name="weights-by-step")


def test_data_becomes_the_struct():
    data = {"name": "a", "steps": [{"kind": "chaos", "seed": 1}], "mode": "slow", "weights-by-step": {"x": 1}}
    plan = convert(data, Plan, "body")
    assert repr(plan) == repr(Plan("a", (Chaos(1),), Mode.SLOW, {"x": 1.0}))
    assert convert(plan, Plan, "body") == plan
    assert problems(data, Plan, "body") == []


def test_all_problems_come_together():
    steps = [{"kind": "lod"}, {"kind": "chaos"}, {"kind": "load", "low": 2}, {}]
    data = {"name": "", "steps": steps, "mode": 3, "low": 1}
    assert problems(data, Plan, "body") == [
        "body: low is not a known key. It belongs under [[steps]].",
        "body: name must not be empty.",
        'body: steps[0].kind must be "load" or "chaos", not "lod".',
        "body: steps[1].seed is missing. Add it, as a whole number.",
        "body: steps[2]: low is above high.",
        'body: steps[3].kind is missing. Set it to "load" or "chaos".',
        'body: mode must be "fast" or "slow", not 3.',
    ]
    with pytest.raises(InputError, match="body: 7 problems"):
        convert(data, Plan, "body")


def test_a_document_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match="must be a table, not a list"):
        convert([], Plan, "body")
