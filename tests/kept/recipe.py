"""How a kept run is made, and the ways to go on from it. Each release's own code must be able to import this."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from pathlib import Path

from kept.endpoint import in_turn

import backtape

HERE = Path(__file__).resolve().parent
FREE = {"maker_bps": 0, "taker_bps": 0, "slippage_bps_per_million": 0}


def forked(settings, at=None):
    """A sequel: a fork at the time given, or else at the first tick."""

    def fork(run_id):
        segments = (event for event in backtape.load(run_id).events if event.type == "ticks_replayed")
        moment = at or next(segment.first_at for segment in segments if not segment.warmup)
        return backtape.fork(run_id, moment, settings, yes=True)

    return fork


def extended(market):
    """A sequel: an extension over what `market()` returns. No funding, news or action may be due at the join."""
    return lambda run_id: backtape.extend(run_id, {"market": market()}, yes=True)


def resumed(run_id):
    return backtape.resume(run_id, yes=True)


def rerun(run_id):
    return backtape.rerun(run_id, yes=True)


FORK = {"fork": forked({"broker.taker_bps": 7})}


@dataclass(frozen=True)
class Recipe:
    make: Callable  # stores the run under the id that it is given
    sequels: dict[str, Callable] = field(default_factory=lambda: FORK)  # each takes a copy's id, and returns a result
    model: Callable | None = None  # a script for `endpoint.answering`
    since: int = 1  # the first format that can make it
    races_since: int | None = None  # the first format in which its calls overlap, so that no sequel has one digest
    diverges: bool = False  # whether a release may itself fail to replay it with its agent


def run_of(spec):
    """A `make` that runs what `spec()` returns."""
    return lambda run_id: backtape.run(spec(), run_id=run_id, yes=True)


def agent_file(reference):
    return f"{HERE}/agents/{reference}"


@cache
def recipes():
    """By name: each folder of `recipes/` that has a spec, and the `RECIPES` of each module there."""
    found = {}
    for spec in sorted(HERE.glob("recipes/*/spec.toml")):
        replies = spec.with_name("replies.json")
        model = in_turn(json.loads(replies.read_text())) if replies.exists() else None
        found[spec.parent.name] = Recipe(run_of(lambda spec=spec: spec), model=model)
    for file in sorted(HERE.glob("recipes/*.py")):
        added = import_module(f"kept.recipes.{file.stem}").RECIPES
        assert not added.keys() & found.keys(), f"{file.name} repeats the name of another recipe"
        found |= added
    return found
