"""An extension whose files have a headline from hours before the join, which the older files lacked."""

from kept import markets
from kept.recipe import Recipe, extended, run_of


def market(count, **keys):
    return {"bars": {"X": markets.walk(3, markets.hours(count))}, **keys}


def spec():
    return markets.scripted(market(10), {0: [markets.call("buy", qty=10)]})


def newer():
    return market(14, news=markets.headlines(("2025-01-06T05:30:00Z", "Reported late", "X")))


RECIPES = {"extension-with-a-late-headline": Recipe(run_of(spec), {"extend": extended(newer)})}
