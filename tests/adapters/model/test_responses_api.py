"""Skills and `ctx.model` on the Responses API, and what is done about a prompt that a server cuts."""

import json

from openai.types.responses import ResponseInputParam
from pydantic import TypeAdapter

import backtape
from backtape.adapters.model.scripts import calls, says, step_of
from backtape.adapters.model.stand_in import Failure, StandIn
from backtape.projections.snapshot import transcript_of
from support.skills import HOLD, Ran, assert_replays, at, billed, run_skill, settled, spec_of, steps

THOUGHT = {"type": "reasoning", "id": "rs_1", "summary": [{"type": "summary_text", "text": "Up."}]}
BUY = {"type": "function_call", "call_id": "c1", "name": "propose_order", "arguments": '{"action": "buy", "qty": 1}'}
USE_RESPONSES = Failure(
    400, {"error": {"message": "Function tools with reasoning_effort are not supported. Please use /v1/responses."}}
)


def response(*output, **fields):
    usage = {"input_tokens": 1_000, "output_tokens": 100}
    return Failure(200, {"object": "response", "status": "completed", "output": output, "usage": usage} | fields)


def test_a_skill_trades_through_it_and_sends_its_reasoning_back():
    thought = THOUGHT | {"encrypted_content": "e30="}
    model = {"api": "responses", "options": {"reasoning_effort": "low"}}
    ran = run_skill(steps(), failures=[response(thought, BUY)], model=model)
    first, second = ran.requests[:2]
    assert (first["reasoning"], first["max_output_tokens"], first["store"]) == ({"effort": "low"}, 4_096, False)
    assert (first["tools"][0]["name"], first["tools"][0]["strict"]) == ("get_bars", False)
    assert second["input"][2:4] == [thought, BUY]
    assert (second["input"][4]["call_id"], json.loads(second["input"][4]["output"])["accepted"]) == ("c1", True)
    list(TypeAdapter(ResponseInputParam).validate_python(second["input"]))
    assert (len(ran.of("fill")), float(ran.of("model_call")[0].cost_usd)) == (1, 0.00014)
    assert transcript_of(backtape.audit(ran.result.run_id, at(1))).steps[0].reasoning == "Up."


def test_an_incomplete_or_failed_response_is_no_hold():
    cut = response(THOUGHT, status="incomplete", incomplete_details={"reason": "max_output_tokens"})
    failed = response(status="failed", error={"code": "server_error", "message": "It broke."})
    ran = run_skill(steps(), failures=[cut, failed], model={"api": "responses", "retries": 0})
    first, second = (failure.error for failure in ran.of("decision_failed"))
    assert ("max_output_tokens" in first, second) == (True, "HTTP 502: It broke.")


def test_a_model_that_insists_on_it_gets_it_unless_the_spec_says_chat():
    ran = run_skill(steps(), failures=[USE_RESPONSES])
    assert (["input" in request for request in ran.requests], ran.of("decision_failed")) == ([False, *[True] * 3], [])
    with StandIn(steps(), failures=[USE_RESPONSES]) as stand_in:
        paused = settled(backtape.run, spec_of(stand_in.model(api="chat")))
        assert "model.api=responses" in paused.error
        resumed = backtape.resume(paused.run_id, {"model.api": "responses"})
    assert resumed.metrics["failed_decisions"] == 0
    assert_replays(resumed)


async def asks_for_json(ctx):
    shape = {"type": "json_schema", "json_schema": {"name": "view", "schema": {"type": "object"}}}
    ctx.note(
        (await ctx.model([{"role": "user", "content": [{"type": "text", "text": "a"}]}], response_format=shape)).text
    )


def test_a_python_agent_uses_it_with_no_change():
    ran = run_skill(lambda request: says("{}"), agent={"python": asks_for_json}, model={"api": "responses"})
    assert ran.requests[0]["text"] == {"format": {"type": "json_schema", "name": "view", "schema": {"type": "object"}}}
    assert ran.requests[0]["input"] == [{"role": "user", "content": [{"type": "input_text", "text": "a"}]}]
    assert ran.of("decision")[0].notes == ("{}",)


def test_a_prompt_that_the_server_cuts_in_silence_is_a_warning_and_shows_in_the_audit():
    def run(context_tokens):
        def ollama(request):
            tokens = min(len(json.dumps(request)) // 3, context_tokens)
            message = HOLD if step_of(request) else calls("get_bars", count=300)
            return billed(message, prompt_tokens=tokens, completion_tokens=9)

        with StandIn(ollama) as stand_in:
            market = {"start": at(300), "warmup": 300}
            return Ran(backtape.run(spec_of(stand_in.model(), [100.25] * 302, market=market)), [])

    cut = run(4_096)
    assert "4,096 tokens read" in cut.warning("probably cut 2 prompts")
    audited = transcript_of(backtape.audit(cut.result.run_id, at(301))).steps
    assert [len(step.remarks) for step in audited] == [0, 1]
    assert not run(100_000).warning("probably cut")
