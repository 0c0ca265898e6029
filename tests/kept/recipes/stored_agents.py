"""Agents that are stored as files, classes, functions and objects, and the outside calls that they record."""

import asyncio
import time

from kept.endpoint import MODEL, says
from kept.markets import hours, walk
from kept.recipe import FORK, Recipe, agent_file, extended, rerun, resumed, run_of

import backtape


class Indicators:
    def __init__(self):
        self.of_closes = [
            backtape.SMA(3),
            backtape.EMA(3),
            backtape.RSI(3),
            backtape.MACD(2, 4, 2),
            backtape.Bollinger(3),
        ]
        self.of_bars = [backtape.ATR(3), backtape.VWAP(3)]

    def feed(self, bar):
        return [each.update(bar.close) for each in self.of_closes] + [each.update(bar) for each in self.of_bars]

    def decide(self, ctx):
        ctx.note(self.feed(ctx.bar()))
        ctx.note(getattr(self, "keepsakes", None))
        ctx.buy(qty=1)


def warmed_up():
    """It has seen equal closes, whose means are not exact, and holds one of each thing that `ctx` hands out."""
    agent, bar = Indicators(), backtape.Bar("X", 0, 1, 0.1, 0.1, 0.1, 0.1, 3.0)
    readings = [str(agent.feed(bar)) for _ in range(8)]
    order = backtape.OpenOrder(1, "X", "buy", "limit", 1.0, 99.0, None, 90.0, 0)
    agent.keepsakes = [readings[-1], bar, backtape.Position("X", 1.0, 2.0), backtape.Verdict(True, 1), order]
    return agent


class OwnMethods:
    """Its methods have names that mean nothing to the first release."""

    def __init__(self):
        self.calls = []

    def setup(self, ctx=None):
        self.calls.append("setup")

    def features(self, bars):
        self.calls.append("features")
        return {"wake": [False] * len(bars)}

    def decide(self, ctx):
        ctx.note(self.calls)
        if len(ctx.bars()) == 3:
            self.setup()
            ctx.note(self.features(ctx.bars()))


class Once:
    def __init__(self):
        self.bought = []

    def decide(self, ctx):
        ctx.note(self.bought)
        if len(self.bought) < 6:
            self.bought.append(ctx.buy(qty=1).order_id)


def changed_by_an_earlier_run(run_id):
    spec = {"market": market(4), "agent": {"python": Once()}}
    backtape.run(spec)
    backtape.run(spec, run_id=run_id)


def plain_function(ctx):
    ctx.buy(qty=1 + int(ctx.random.random() * 3))


class TradesInRecord:
    async def decide(self, ctx):
        def tool():
            ctx.note("From the tool.")
            return ctx.buy(qty=1).accepted

        ctx.note(await ctx.record("tool", tool))


class Gathers:
    async def decide(self, ctx):
        async def chain(topic):
            first = await ctx.model(topic)
            again = [{"role": "user", "content": topic}, first.message, {"role": "user", "content": "Sure?"}]
            return (await ctx.model(again, response_format={"type": "json_object"}, max_tokens=50)).text

        async def pause(seconds):
            await asyncio.sleep(seconds)
            return seconds

        records = (ctx.record("pause", pause, seconds) for seconds in (0.02, 0))
        ctx.note(await asyncio.gather(chain("slow"), chain("quick"), chain("quick"), *records))
        ctx.buy(qty=1)


def slow_to_the_first(request, _number):
    """Calls that ran side by side would end in another order."""
    topic = request["messages"][-1]["content"]
    time.sleep(0.03 * (topic == "slow"))
    return says(f"On {topic}")


def completion(message, finish_reason="stop", **fields):
    choice = {"index": 0, "message": {"role": "assistant", **message}, "finish_reason": finish_reason}
    return 200, {"choices": [choice], "usage": {"prompt_tokens": 900, "completion_tokens": 90}, **fields}


DETAILED = {"prompt_tokens_details": {"cached_tokens": 800}, "completion_tokens_details": {"reasoning_tokens": 50}}
ODD_REPLIES = [
    completion({"content": "Buy.", "reasoning_content": "It rose."}),
    completion({"content": "Bu"}, "length"),
    completion({"content": "<think>It rose.</think>Buy."}),
    completion({"content": ""}),
    completion({"content": [{"type": "text", "text": "Buy."}], "reasoning_details": [{"summary": "It rose."}]}),
    completion({"content": None, "refusal": "No."}),
    completion({"content": "Buy."}, usage={"prompt_tokens": 900, "completion_tokens": 90, "cost": 0.5, **DETAILED}),
    completion({"content": "Buy."}, "content_filter"),
    completion({"content": "Buy."}, usage=None),
    (400, {"error": {"message": "The request is malformed."}}),
    completion({"content": [{"type": "thinking", "thinking": "It rose."}, {"type": "text", "text": "Buy."}]}),
    (200, {"unexpected": True}),
]


class Asks:
    async def decide(self, ctx):
        reply = await ctx.model(f"The close is {ctx.bar().close}.")
        ctx.note(reply)
        ctx.buy(qty=1)


def market(count):
    return {"bars": {"X": walk(9, hours(count))}}


def stored(agent, count=6, **sections):
    return run_of(lambda: {"market": market(count), "agent": {"python": agent()}, **sections})


def resumed_with_more_money(run_id):
    return backtape.resume(run_id, {"model.max_usd": 5}, yes=True)


ONWARDS = FORK | {"extend": extended(lambda: market(9))}
RECIPES = {
    "agent-in-files": Recipe(stored(lambda: agent_file("stored.py:Witness")), ONWARDS),
    "agent-class-with-indicators": Recipe(stored(lambda: Indicators), ONWARDS),
    "agent-object-with-indicators": Recipe(stored(warmed_up), ONWARDS),
    "agent-with-features-and-setup": Recipe(stored(lambda: OwnMethods), ONWARDS | {"rerun": rerun}),
    "agent-object-that-changes-itself": Recipe(changed_by_an_earlier_run, ONWARDS | {"rerun": rerun}),
    "agent-function": Recipe(stored(lambda: plain_function), ONWARDS),
    "trading-inside-record": Recipe(stored(lambda: TradesInRecord, 3), {"rerun": rerun}, diverges=True),
    "gathered-model-calls": Recipe(stored(lambda: Gathers, 2, model=MODEL), model=slow_to_the_first, races_since=2),
    "odd-model-replies": Recipe(
        stored(lambda: Asks, len(ODD_REPLIES), model=MODEL | {"retries": 0}),
        {"resume": resumed},
        lambda _request, number: ODD_REPLIES[number],
    ),
    "paused-by-its-cap": Recipe(
        stored(lambda: Asks, model=MODEL | {"max_usd": 0.003, "max_output_tokens": 100}),
        {"resume": resumed_with_more_money},
        lambda _request, _number: says("Buy."),
    ),
}
