"""An agent with a client of its own, through the real SDK, the gateway and the stand-in."""

import json
import threading

import pytest

import backtape
from backtape.adapters.model.scripts import calls, says
from backtape.adapters.model.stand_in import CHAT, RESPONSES, Failure, StandIn
from backtape.events.codec import encode_event
from support.gateway import gateway_agent, live_through
from support.skills import Ran, assert_replays, at, run_skill, settled, spec_of

KEY = "sk-provider-0123456789"


def echo(request):
    prompt = request["messages"][-1]["content"]
    return Failure(422, {"error": {"message": "No.", "code": "own"}}) if "bad" in prompt else says(f"about {prompt}")


def notes(ran):
    assert not ran.of("decision_failed"), ran.of("decision_failed")[0].error
    return list(ran.of("decision")[0].notes)


def test_a_call_is_priced_and_retried_and_neither_key_is_logged(tmp_path, monkeypatch):
    monkeypatch.setenv("PROVIDER_KEY", KEY)
    agent = gateway_agent(
        tmp_path,
        """
        def decide(self, ctx):
            assert isinstance(ctx, backtape.Context) and ctx.gateway.api_key.startswith("sk-backtape")
            ctx.note(self.ask(str(ctx.bar().close), max_completion_tokens=7, user=str(time.time())))
        """,
    )
    failures = [Failure(500, {"error": {"message": KEY}}, {"retry-after-ms": "1"})]
    ran = run_skill(echo, agent=agent, failures=failures, model={"api_key_env": "PROVIDER_KEY", "temperature": 0})
    assert (notes(ran), ran.of("model_call")[0].retries) == (["about 100.0"], ("HTTP 500: <secret>",))
    assert (ran.requests[0]["max_tokens"], ran.requests[0]["temperature"]) == (7, 0)
    assert ran.result.metrics["total_ai_cost_usd"] > 0
    assert b"sk-" not in b"".join(map(encode_event, ran.result.events))


def test_orders_from_threads_get_their_ids_again_whichever_comes_first(tmp_path):
    """The threads run in the opposite order each time that the agent is built."""
    agent = gateway_agent(
        tmp_path,
        """
        def __init__(self):
            with (HERE / "built").open("a") as built:
                built.write("x")
            self.order = 1 if len((HERE / "built").read_text()) % 2 else -1

        def decide(self, ctx):
            def trade(qty):
                time.sleep(0.01 * [1, 2, 3][:: self.order].index(qty))
                ctx.note(f"placing {qty}")
                ctx.plot(f"size {qty}", qty)
                return self.ask(f"{qty} is order {ctx.buy(qty=qty).order_id}")

            with ThreadPoolExecutor(3) as pool:
                ctx.note(self.ask(str(list(pool.map(trade, [1, 2, 3])))))
        """,
    )
    ran = live_through(echo, agent, pause_after=3)
    placed = {int(order.qty): order.order_id for order in ran.of("order_placed")[:3]}
    assert notes(ran)[-1] == f"about {[f'about {qty} is order {placed[qty]}' for qty in (1, 2, 3)]}"
    assert_replays(ran.result)


def test_an_agent_that_drops_one_of_its_orders_diverges(tmp_path):
    (tmp_path / "sizes").write_text("[1, 2]")
    agent = gateway_agent(
        tmp_path,
        """
        def decide(self, ctx):
            for qty in json.loads((HERE / "sizes").read_text()):
                ctx.buy(qty=qty)
        """,
    )
    ran = run_skill(echo, agent=agent)
    (tmp_path / "sizes").write_text("[2]")
    check = backtape.replay(ran.result.run_id, agent=True)
    assert (check.ok, check.field.startswith("actions")) == (False, True)


def test_calls_from_threads_are_in_flight_together(tmp_path):
    together = threading.Barrier(4, timeout=20)
    agent = gateway_agent(
        tmp_path,
        """
        def decide(self, ctx):
            with ThreadPoolExecutor(4) as pool:
                ctx.note(list(pool.map(self.ask, "aabc")))
        """,
    )
    ran = run_skill(lambda request: echo(request) if together.wait() >= 0 else None, agent=agent, prices=(1, 1))
    assert notes(ran) == ["['about a', 'about a', 'about b', 'about c']"]


@pytest.mark.parametrize("route", [CHAT, RESPONSES])
def test_both_apis_are_served_whole_or_streamed_whichever_the_provider_has(route, tmp_path):
    agent = gateway_agent(
        tmp_path,
        """
        async def decide(self, ctx):
            from openai.types.responses import Response

            tool = {"name": "size", "parameters": {"type": "object"}, "strict": True}
            chat = {"model": self.model, "messages": user("a"), "tools": [{"type": "function", "function": tool}]}
            whole = self.client.chat.completions.create(**chat)
            async with self.async_client.chat.completions.stream(**chat) as stream:
                streamed = await stream.get_final_completion()
            for reply in (whole, streamed):
                said = reply.choices[0].message
                ctx.note((said.content, said.tool_calls[0].function.arguments, reply.usage.prompt_tokens > 0))
            asked = {"model": self.model, "input": "b", "instructions": "Be brief."}
            asked["tools"] = [{"type": "function", **tool}]
            whole = await self.async_client.responses.create(**asked)
            with self.client.responses.stream(**asked) as stream:
                deltas = [event.delta for event in stream if event.type.endswith(".delta")]
                streamed = stream.get_final_response()
            for reply in (whole, streamed):
                ctx.note((reply.output_text, reply.output[-1].arguments, reply.usage.input_tokens > 0))
            ctx.note(deltas)
            Response.model_validate(whole.to_dict())
        """,
    )
    with StandIn(lambda request: calls("size", qty=1) | {"content": "Buy."}, routes=[route]) as stand_in:
        api = {"api": "responses"} if route == RESPONSES else {}
        ran = Ran(backtape.run(spec_of(stand_in.model(**api), (1, 1), agent=agent)), stand_in.requests)
    assert notes(ran) == [str(("Buy.", '{"qty": 1}', True))] * 4 + [str(["Buy.", '{"qty": 1}'])]
    assert len(ran.requests) == 8
    assert all("stream" not in request and ("input" in request) == (route == RESPONSES) for request in ran.requests)
    assert "Be brief." in json.dumps(ran.requests[2])
    assert_replays(ran.result)


def test_a_bad_request_is_refused_in_the_apis_form_and_costs_nothing(tmp_path):
    agent = gateway_agent(
        tmp_path,
        """
        def refusal(self, call):
            try:
                call()
            except openai.APIStatusError as error:
                return f"{error.status_code} {error.code}: {error.body['message']}"

        def setup(self, ctx):
            self.client, self.model = ctx.gateway.client(max_retries=2), ctx.gateway.model
            self.early = self.refusal(lambda: self.ask("too early"))

        def decide(self, ctx):
            ctx.note(self.early)
            for call in (
                lambda: ctx.gateway.client(api_key="wrong").responses.create(model=self.model, input="a"),
                lambda: self.ask("a", model="gpt-0"),
                lambda: self.client.embeddings.create(model=self.model, input="a"),
                lambda: self.ask("a", messages="a"),
                lambda: self.ask("a", max_tokens=-1),
                lambda: self.client.post("/responses", content=b"{", cast_to=bytes),
                lambda: self.ask("bad"),
            ):
                ctx.note(self.refusal(call))
            ctx.note([model.id for model in self.client.models.list()])
        """,
    )
    ran = run_skill(echo, agent=agent, prices=(1, 1))
    expected = [
        ("400 outside_decision", "inside decide"),
        ("401 invalid_api_key", "ctx.gateway.api_key"),
        ("404 model_not_found", "[model.named.NAME]"),
        ("404 unknown_url", "ctx.record"),
        ("400 invalid_type", "Set messages"),
        ("400 invalid_value", "Set max_tokens"),
        ("400 invalid_json", "JSON object"),
        ("422 own", "No."),
        ("['scripted-stand-in']", ""),
    ]
    for note, (start, remedy) in zip(notes(ran), expected, strict=True):
        assert note.startswith(start)
        assert remedy in note
    assert (len(ran.requests), ran.result.metrics["total_ai_cost_usd"]) == (2, 0)


def test_a_recorded_function_may_block_on_the_gateway_but_not_trade(tmp_path):
    agent = gateway_agent(
        tmp_path,
        """
        def decide(self, ctx):
            ctx.note(asyncio.run(ctx.record("crew", self.ask, "a")))
            ctx.note(asyncio.run(ctx.model("b")).text)
            try:
                asyncio.run(ctx.record("trade", ctx.close))
            except backtape.CallFailedError as error:
                ctx.note(error)
        """,
    )
    first, second, refusal = notes(run_skill(echo, agent=agent, prices=(1, 1)))
    assert (first, second, "cannot trade" in refusal) == ("about a", "about b", True)


def test_a_fork_can_change_the_model_that_the_agent_names_or_bring_the_agent_in(tmp_path):
    agent = gateway_agent(tmp_path, "\ndef decide(self, ctx):\n    ctx.note(self.ask('a', model='scripted-stand-in'))")
    (tmp_path / "idle.py").write_text("def decide(ctx):\n    pass\n")
    with StandIn(echo) as stand_in:
        idle = backtape.run(spec_of(stand_in.model(), agent={"python": f"{tmp_path / 'idle.py'}:decide"}))
        taken_over = backtape.fork(idle.run_id, at(1), {"agent.python": agent["python"]}, yes=True)
        changed = backtape.fork(taken_over.run_id, at(2), {"model.name": "other"}, yes=True)
    assert [request["model"] for request in stand_in.requests] == ["scripted-stand-in"] * 2 + ["other"]
    assert_replays(changed)


@pytest.mark.parametrize(("body", "words"), [("1 / 0", "own.py, line"), ("ctx.note('a')", "Do that in decide")])
def test_a_mistake_in_setup_ends_the_run_with_its_place(body, words, tmp_path):
    agent = gateway_agent(tmp_path, f"\ndef setup(self, ctx):\n    {body}\ndef decide(self, ctx):\n    pass")
    with StandIn() as stand_in:
        result = settled(backtape.run, spec_of(stand_in.model(), agent=agent))
    assert (result.status, words in result.error) == ("error", True)
    with pytest.raises(backtape.InputError, match="needs a model"):
        backtape.run(spec_of(None, agent=agent))


def test_an_agent_whose_client_goes_around_the_gateway_is_warned_of(tmp_path):
    agent = gateway_agent(tmp_path, "\ndef decide(self, ctx):\n    pass")
    assert "uses_gateway" in run_skill(echo, agent=agent, prices=(1, 1)).warning("never called the spec's model")
