"""`ctx.model` and `ctx.record`, which let a Python agent replay and resume."""

import asyncio
import textwrap
import threading
import time
from dataclasses import replace
from itertools import count

import msgspec
import pytest

import backtape
from backtape.adapters.model.scripts import calls, says
from backtape.adapters.model.stand_in import Failure, StandIn
from backtape.projections.snapshot import transcript_of
from support.skills import Ran, assert_replays, at, billed, run_skill, settled, spec_of


def echo(request):
    prompt = request["messages"][-1]["content"]
    return Failure(400) if "bad" in prompt else says(f"about {prompt}")


@pytest.fixture
def agent(tmp_path):
    def write(body):
        source = f"import asyncio, pathlib\nimport backtape\nHERE = pathlib.Path({str(tmp_path)!r})\n"
        source += f"async def decide(ctx):\n{textwrap.indent(textwrap.dedent(body), '    ')}"
        (tmp_path / "agent.py").write_text(source)
        return {"python": f"{tmp_path / 'agent.py'}:decide"}

    return write


def test_a_python_agent_asks_the_model_and_replays_without_it(agent):
    asks = agent("""
        tool = {"type": "function", "function": {"name": "size"}}
        reply = await ctx.model(f"close {ctx.bar().close}", [tool], max_tokens=9, seed=3)
        ctx.note(reply.tool_calls[0].arguments)
        reply.message["content"] = "changed by the agent"
        ctx.buy(qty=1)
    """)
    ran = run_skill(lambda request: calls("size", qty=1), agent=asks, model={"temperature": 0})
    assert ran.requests[0] == {
        "model": "scripted-stand-in",
        "messages": [{"role": "user", "content": "close 100.0"}],
        "tools": [{"type": "function", "function": {"name": "size"}}],
        "max_tokens": 9,
        "temperature": 0,
        "seed": 3,
    }
    assert (ran.of("decision")[0].notes, len(ran.of("fill"))) == (('{"qty": 1}',), 2)
    assert ran.result.metrics["total_ai_cost_usd"] > 0
    transcript = transcript_of(backtape.audit(ran.result.run_id, at(2)))
    assert (transcript.prompt[0].text, transcript.steps[0].tools[0].name) == ("close 110.0", "size")


def test_a_changed_request_is_a_divergence_and_not_a_new_call(agent, tmp_path):
    (tmp_path / "prompt").write_text("one")
    asks = agent("""
        try:
            await ctx.model((HERE / "prompt").read_text())
        except BaseException:
            pass
    """)
    with StandIn(echo, failures=[None, Failure(401)]) as stand_in:
        paused = settled(backtape.run, spec_of(stand_in.model(), agent=asks))
        (tmp_path / "prompt").write_text("two")
        check, resumed = backtape.replay(paused.run_id, agent=True), settled(backtape.resume, paused.run_id)
    assert (paused.status, resumed.status, len(stand_in.requests)) == ("paused", "error", 2)
    assert (check.ok, check.field) == (False, "request.messages[0].content")
    assert "differs in request.messages[0].content" in resumed.error


def test_calls_made_side_by_side_replay_and_resume(agent):
    fans_out = agent("""
        async def chain(name, length):
            for _ in range(length):
                name = (await ctx.model(name)).text
                await ctx.record("pause", asyncio.sleep, 0.001)
            return name
        ctx.note(await asyncio.gather(chain("a", 3), asyncio.gather(chain("b", 1), chain("c", 2))))
    """)
    whole = run_skill(echo, agent=fans_out)
    assert whole.of("decision")[0].notes == ("['about about about a', ['about b', 'about about c']]",)
    with StandIn(echo, failures=[*[None] * 8, Failure(402)]) as stand_in:
        paused = settled(backtape.run, spec_of(stand_in.model(), agent=fans_out))
        resumed = backtape.resume(paused.run_id)
    assert (paused.status, len(stand_in.requests)) == ("paused", len(whole.requests) + 1)
    assert [each.notes for each in Ran(resumed, []).of("decision")] == [each.notes for each in whole.of("decision")]
    assert_replays(resumed)


def test_gathered_calls_are_in_flight_together_and_their_orders_keep_their_ids(agent):
    together, numbers = threading.Barrier(4, timeout=20), count()

    def last_comes_first(request):
        together.wait()
        time.sleep({"a": 0.06, "b": 0.03}.get(request["messages"][0]["content"], 0))
        return says(str(next(numbers)))

    races = agent("""
        heard = []
        async def trade(name):
            reply = await ctx.model(name)
            heard.append((name, reply.text, ctx.buy(qty=1 + int(reply.text)).order_id))
            return reply.text
        ctx.note(await asyncio.gather(*map(trade, "abcc")))
        ctx.note(heard)
    """)
    ran = run_skill(last_comes_first, agent=races, prices=(1, 1))
    assert (len(ran.of("order_placed")), ran.of("decision_failed")) == (8, [])


def test_a_pydantic_class_shapes_the_reply(agent):
    pytest.importorskip("pydantic")
    shapes = agent("""
        from pydantic import BaseModel
        class Order(BaseModel):
            qty: float
            why: str | None = None
        ctx.note(repr((await ctx.model(str(ctx.bar().close), response_format=Order)).parsed))
    """)
    texts = {"100.0": '{"qty": 2}', "110.0": '```json\n{"qty": 3, "why": "up"}\n```', "120.0": '{"qty": "lots"}'}
    ran = run_skill(lambda request: says(texts[request["messages"][0]["content"]]), agent=shapes)
    assert [each.notes[0] for each in ran.of("decision")] == ["Order(qty=2.0, why=None)", "Order(qty=3.0, why='up')"]
    assert ran.of("decision_failed")[0].error == "The reply is not a valid Order (qty: float_parsing)."
    shape = ran.requests[0]["response_format"]["json_schema"]
    assert (shape["strict"], shape["schema"]["required"]) == (True, ["qty", "why"])


def test_named_models_have_their_own_address_price_and_cap(agent, tmp_path):
    asks = agent("""
        for name in (None, "quick", "far-away"):
            ctx.note((await ctx.model("a", model=name)).text)
        await ctx.model("a", model="missing" if ctx.bar().close == 120 else None)
    """)
    dollar = {"usd_per_million_input": 0, "usd_per_million_output": 1e6, "max_output_tokens": 1}
    free = {"usd_per_million_input": 0, "usd_per_million_output": 0}
    with StandIn(lambda request: says(request["model"])) as near, StandIn(lambda request: billed(says("far"))) as far:
        named = {
            "quick": {"name": "mini", "temperature": 1} | free,
            "far": {"name": "far-away", "base_url": far.url, "max_usd": 1.5} | dollar,
        }
        spec = spec_of(msgspec.to_builtins(near.model()) | {"named": named}, agent=asks)
        assert backtape.estimate(spec).cost_usd == pytest.approx(3, abs=0.01)
        paused = settled(backtape.run, spec, yes=True)
        assert "--set model.named.far.max_usd=USD" in paused.error
        ran = Ran(backtape.resume(paused.run_id, {"model.named.far.max_usd": 9}), near.requests)
        fork = backtape.fork(paused.run_id, at(1), {"model.named.quick.name": "nano"}, yes=True)
    assert ran.of("decision")[0].notes == ("scripted-stand-in", "mini", "far")
    assert Ran(fork, []).of("decision")[1].notes == ("scripted-stand-in", "nano", "far")
    assert [request.get("temperature") for request in near.requests[:2]] == [None, 1]
    assert "no model 'missing', only 'scripted-stand-in', 'far', 'quick'" in ran.of("decision_failed")[0].error
    backtape.export_run(fork.run_id, tmp_path / "run.zip")
    assert_replays(backtape.load(backtape.import_run(tmp_path / "run.zip", run_id=f"{fork.run_id}-in").run_id), True)


@pytest.mark.parametrize(
    "function",
    [
        "lambda: ctx.buy(qty=1)",
        "lambda: ctx.note('a')",
        "lambda: asyncio.to_thread(ctx.close)",
        "lambda: asyncio.get_running_loop().run_in_executor(None, ctx.close)",
    ],
)
def test_trading_inside_a_recorded_function_is_refused_at_once(agent, function):
    ran = Ran(settled(backtape.run, spec_of(None, agent=agent(f"await ctx.record('tool', {function})"))), [])
    assert "cannot trade" in ran.of("decision_failed")[0].error
    assert not ran.of("decision")
    assert_replays(ran.result)


@pytest.mark.parametrize(
    "body",
    [
        "await asyncio.gather(ctx.model('bad'), ctx.model('slow'))",
        "await asyncio.wait_for(ctx.model('slow'), 0.03)",
    ],
)
def test_a_reply_that_the_agent_did_not_wait_for_is_still_logged_and_counted(agent, body):
    def slowly(request):
        return replace(billed(cost=1), delay_s=0.4) if "slow" in str(request) else echo(request)

    ran = run_skill(slowly, agent=agent(f"if ctx.bar().close == 110:\n    {body}"))
    assert (len(ran.requests), len(ran.of("decision_failed"))) == (len(ran.of("model_call")), 1)
    assert ran.result.metrics["total_ai_cost_usd"] == 1


def test_any_function_can_be_recorded_and_is_not_called_again(agent, tmp_path):
    records = agent("""
        def look_up(symbol, *, depth):
            with (HERE / "calls").open("a") as calls:
                calls.write("x")
            if ctx.bar().close == 110:
                raise OSError("refused sk-abcdefghijkl at https://example.invalid/a")
            return (symbol, {1: depth})
        try:
            ctx.note(await ctx.record("look up", look_up, "BTC", depth=2))
        except backtape.CallFailedError as error:
            ctx.note(error)
    """)
    ran = Ran(backtape.run(spec_of(None, agent=records)), [])
    assert_replays(ran.result)
    assert (tmp_path / "calls").read_text() == "xxx"
    assert [decision.notes[0] for decision in ran.of("decision")[:2]] == [
        "['BTC', {'1': 2}]",
        "look up failed: OSError: refused <secret> at <url>",
    ]
    assert ran.of("tool_call")[0].arguments == {"args": ["BTC"], "kwargs": {"depth": 2}}
    assert ran.warning("3 calls went to tools outside the time gate")


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("await ctx.model('hello')", "needs a model"),
        ("await ctx.model(['hello'])", "list of messages"),
        ("await ctx.model('hello', stream=True)", "does not take stream"),
        ("await ctx.record('x', len, object())", "bind that one in a lambda"),
        ("await ctx.record('x', object)", "object is not JSON"),
        ("await ctx.record('x', lambda: ctx.record('y', int))", "a replay would skip them"),
    ],
)
def test_a_misused_call_fails_the_decision_with_the_remedy(agent, body, words):
    ran = Ran(settled(backtape.run, spec_of(None, agent=agent(body))), [])
    assert words in ran.of("decision_failed")[0].error


def test_a_function_that_outlives_its_decision_gives_the_next_one_nothing():
    class Hasty:
        def __init__(self):
            self.late, self.begun, self.released = None, asyncio.Event(), asyncio.Event()

        async def decide(self, ctx):
            if self.late is None:
                self.late = asyncio.ensure_future(ctx.record("slow", self.slow))
                await self.begun.wait()
            elif not self.released.is_set():
                self.released.set()
                await self.late

        async def slow(self):
            self.begun.set()
            await self.released.wait()

    ran = Ran(backtape.run(spec_of(None, agent={"python": Hasty})), [])
    assert [call.overlap.unheard for call in ran.of("tool_call")] == [True]
    assert "outlived the decision" in ran.of("decision_failed")[0].error
    assert backtape.replay(ran.result.run_id)
