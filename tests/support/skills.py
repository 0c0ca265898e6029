"""Small runs of skills: on the real bus, through the real SDK, against the loopback stand-in."""

import json
from dataclasses import dataclass

import pandas as pd

import backtape
from backtape.adapters.model.scripts import results_of, says, step_of
from backtape.adapters.model.stand_in import Failure, StandIn, completion

START = pd.Timestamp("2025-01-06T00:00:00Z")
SKILL = {"name": "test-skill", "strategy": "Buy low and sell high."}
FREE = {"maker_bps": 0, "taker_bps": 0, "slippage_bps_per_million": 0}
HOLD = says("Holding.")


def at(hour):
    """The time of a tick: the first is at hour 1."""
    return (START + pd.Timedelta(hours=hour)).isoformat()


def bars(prices, **columns):
    times = pd.date_range(START, periods=len(prices), freq="1h")
    flat = dict.fromkeys(("open", "high", "low", "close"), prices)
    return pd.DataFrame({"time": times, **flat, "volume": 7.0} | columns)


def spec_of(model, prices=(100, 110, 120), skill=None, market=None, agent=None, **sections):
    return {
        "market": {"bars": {"BTC": bars(list(prices))}, "interval": "1h"} | (market or {}),
        "agent": agent or {"skill": SKILL | (skill or {})},
        "model": model,
        **sections,
        "broker": FREE | sections.get("broker", {}),
    }


def steps(*replies):
    """Gives these replies in turn at the first decision, and holds from then on."""

    def script(request):
        is_first = request["messages"][1]["content"].startswith(("It is now 2025-01-06T01:00Z", "It is now day 1 01:"))
        reply = replies[step_of(request)] if is_first and step_of(request) < len(replies) else HOLD
        return reply(request) if callable(reply) else reply

    return script


def billed(message=HOLD, choice=None, **usage):
    """A reply with the usage given, and nothing else in it."""
    body = completion({}, message) | {"usage": usage or None}
    body["choices"][0] |= choice or {}
    return Failure(200, body)


@dataclass
class Ran:
    result: backtape.Result
    requests: list

    def of(self, kind):
        return [event for event in self.result.events if event.type == kind]

    @property
    def told(self):
        """What the tools returned at the first decision, as the model got it."""
        opening = self.requests[0]["messages"][1]
        return results_of([request for request in self.requests if request["messages"][1] == opening][-1])

    @property
    def openings(self):
        return [request["messages"][1]["content"] for request in self.requests if step_of(request) == 0]

    @property
    def everything_sent(self):
        return json.dumps(self.requests, ensure_ascii=False)

    def warning(self, words):
        return next((warning for warning in self.result.warnings if words in warning), None)


def settled(work, *arguments, **options):
    """The result, also of a run that ends early."""
    try:
        return work(*arguments, **options)
    except backtape.RunUnfinishedError as unfinished:
        return unfinished.result


def run_skill(script, *, model=None, failures=(), **spec):
    """Runs it, and proves with the stand-in gone that the run replays both ways."""
    with StandIn(script, failures=failures) as stand_in:
        result = settled(backtape.run, spec_of(stand_in.model(**model or {}), **spec), yes=True)
    assert_replays(result)
    return Ran(result, stand_in.requests)


def assert_replays(result, yes=False):
    for agent in (False, True):
        check = backtape.replay(result.run_id, agent=agent, yes=yes)
        assert (check.error, check.digest) == (None, result.digest)
