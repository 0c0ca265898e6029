"""Runs that hold as many kinds of event, and of sentences to a model, as they can."""

from kept import markets
from kept.endpoint import in_turn
from kept.recipe import FORK, Recipe, agent_file, extended, resumed

import backtape

TOUR = {"python": agent_file("tour.py:Tour")}


def market(count, **keys):
    """The counts in use end between two payments of funding."""
    bars = markets.walk(1, markets.hours(count), price=40_000, move=0.004)
    return {"bars": {"X": bars}, "funding": {"X": markets.funding(1, markets.hours(count // 8 + 1, step="8h"))}, **keys}


def parent_of(run_id):
    return backtape.run({"market": market(60, warmup=12), "agent": TOUR}, run_id=run_id).run_id


def extended_and_forked(run_id):
    parent = backtape.extend(parent_of(f"{run_id}-parent"), {"market": market(124)}).run_id
    changes = {"agent.params.qty": 0.2, "broker.taker_bps": 8, "risk.daily_loss_pct": 0.1}
    backtape.fork(parent, "2025-01-09T12:00", changes, run_id=run_id)


def stopped(run_id):
    queued(run_id)
    backtape.stop(run_id)
    backtape.resume(run_id)


def queued(run_id):
    backtape.submit({"market": market(60), "agent": TOUR}, run_id=run_id)


def queued_fork(run_id):
    backtape.submit_fork(parent_of(f"{run_id}-parent"), "2025-01-07T03:00", {"agent.every": "2h"}, run_id=run_id)


def queued_extension(run_id):
    backtape.submit_extend(parent_of(run_id), {"market": market(100)})


def skill_tour(name):
    def make(run_id):
        from support.skill_tour import TOURS

        TOURS[name](run_id)

    return Recipe(make, model=in_turn([]))


def long_market():
    """Enough for several segments."""
    return {"bars": {"X": markets.walk(2, markets.hours(9_000, step="1min"), move=0.001)}}


def before_a_long_extension(run_id):
    agent = {"python": agent_file("clock.py:Clock"), "every": "1d", "params": {"qty": 5}}
    backtape.run({"market": long_market() | {"end": "2025-01-06T01:30"}, "agent": agent}, run_id=run_id)


RECIPES = {
    "extended-and-forked": Recipe(extended_and_forked, FORK | {"extend": extended(lambda: market(148))}),
    "stopped-before-its-start": Recipe(stopped, {"resume": resumed}),
    "queued": Recipe(queued, {"resume": resumed}),
    "queued-fork": Recipe(queued_fork, {"resume": resumed}),
    "queued-extension": Recipe(queued_extension, {"resume": resumed}),
    "extension-cut-into-segments": Recipe(before_a_long_extension, {"extend": extended(long_market)}),
    **{name: skill_tour(name) for name in ("skill_perp", "skill_blind", "skill_brief")},
}
