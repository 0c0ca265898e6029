"""Each provider's known quirk, shown by the stand-in to the real SDK."""

import json
import time
import zipfile
from decimal import Decimal
from email.utils import formatdate

import pytest

import backtape
from backtape.adapters.model.attempts import judged, wait_s
from backtape.adapters.model.chat import Chat
from backtape.adapters.model.keys import key_variables
from backtape.adapters.model.prices import bill_of
from backtape.adapters.model.scripts import calls, calls_each, says, step_of
from backtape.adapters.model.stand_in import Failure, StandIn
from backtape.events.calls import ModelCall, ModelRequest
from backtape.events.codec import encode_event
from backtape.events.model import McpServer, ModelSpec
from support.cli import cli
from support.skills import HOLD, billed, run_skill, settled, spec_of, steps

KEY = "sk-test/0123456789abcdef"
SOON = {"retry-after-ms": "1"}
BUY = calls("propose_order", action="buy", qty=1)
UNPRICED = {"usd_per_million_input": None, "usd_per_million_output": None}


def refusal(status, message, code=None, headers=SOON):
    return Failure(status, {"error": {"message": message, "code": code}}, headers)


async def complete(stand_in, **settings):
    chat, messages = Chat(stand_in.model(**settings)), [{"role": "user", "content": "Hello"}]
    request = ModelRequest(model="any", messages=messages)
    question = ModelCall(at=0, request=request, input_tokens=None, output_tokens=None, cost_usd=None)
    try:
        return await chat.complete(question, {"model": "any", "messages": messages, "max_tokens": 5}, 0)
    finally:
        await chat.close()


def test_passing_failures_are_retried_and_each_attempt_is_on_the_record():
    failures = [Failure(status, headers=SOON) for status in (408, 409, 429, 500)] + [Failure(503, "<html>", SOON)]
    ran = run_skill(steps(BUY), failures=failures, model={"retries": 5})
    assert [error[:8] for error in ran.of("model_call")[0].retries] == [f"HTTP {each.status}" for each in failures]
    assert (len(ran.requests), len(ran.of("fill")), ran.of("decision_failed")) == (5 + 4, 1, [])


async def test_a_hang_up_and_an_error_inside_a_200_are_retried():
    openrouter = Failure(200, {"choices": None, "error": {"code": 502, "message": "Upstream failed"}})
    with StandIn(failures=[Failure(0), openrouter]) as stand_in:
        call = await complete(stand_in)
    assert ("hung up" in call.retries[0], call.retries[1], call.error) == (True, "HTTP 502: Upstream failed", None)


def test_a_call_that_still_fails_is_a_failed_decision_with_the_raw_reply():
    failures = [refusal(500, "Overloaded"), refusal(500, "Still overloaded"), refusal(400, "Malformed")]
    ran = run_skill(steps(), failures=failures, model={"retries": 1})
    exhausted, refused = ran.of("decision_failed")
    assert (exhausted.error, refused.error) == ("HTTP 500: Still overloaded", "HTTP 400: Malformed")
    assert json.loads(exhausted.raw_reply) == failures[1].body
    assert (len(ran.requests), ran.result.metrics["failed_decisions"]) == (4, 2)
    assert ran.result.metrics["total_ai_cost_usd"] == float(ran.of("model_call")[2].cost_usd)


def test_a_time_out_is_retried_and_the_result_says_that_it_may_have_been_billed():
    ran = run_skill(lambda request: Failure(200, delay_s=60), prices=(1, 1), model={"timeout": 0.05, "retries": 1})
    assert [failure.error for failure in ran.of("decision_failed")] == ["The call timed out."] * 2
    assert ran.warning("4 model requests timed out")


def test_the_wait_is_the_one_asked_for_and_otherwise_doubles():
    def wait(retries=0, **headers):
        return wait_s(judged(429, None, {name.replace("_", "-"): value for name, value in headers.items()}), retries)

    assert wait(retry_after_ms="250", retry_after="9") == 0.25
    assert wait(retry_after="9") == 9
    gemini = [{"error": {"message": "Quota exceeded", "details": [{"@type": "RetryInfo", "retryDelay": "37.5s"}]}}]
    assert wait_s(judged(429, gemini, {}), 0) == 37.5
    assert 1_000 < wait(retry_after=formatdate(time.time() + 3_600, usegmt=True)) <= 3_600
    assert wait(retry_after=formatdate(0, usegmt=True)) == 0
    assert 0.375 <= wait(retry_after="nan") <= 0.5 < 3 <= wait(3, retry_after="soon") <= 4 < wait(19) <= 30


async def test_the_wait_is_really_waited():
    with StandIn(failures=[Failure(429, headers={"retry-after": "0.7"})]) as stand_in:
        began = time.monotonic()
        await complete(stand_in)
    assert time.monotonic() - began >= 0.7


@pytest.mark.parametrize(
    ("failure", "words"),
    [
        (refusal(401, f"Incorrect API key provided: {KEY[:12]}***"), "refused the key (HTTP 401)"),
        (refusal(402, f"Insufficient credits for {KEY}"), "has no credit"),
        (refusal(429, "You exceeded your quota", "insufficient_quota"), "has no credit"),
        (Failure(200, {"choices": None, "error": {"code": 402, "message": "Pay"}}), "has no credit"),
        (refusal(404, "No such model"), "does not know the model"),
        (refusal(429, "Daily limit", headers={"retry-after": "7200"}), "a wait of 7,200 s"),
        (refusal(400, "This model's maximum context length is 8192 tokens."), "has outgrown the context"),
        (refusal(400, "request (18009 tokens) exceeds the available context size"), "fewer context.bars"),
    ],
)
def test_what_waiting_cannot_mend_stops_the_run_at_once_and_it_resumes(failure, words, monkeypatch):
    monkeypatch.setenv("TEST_MODEL_KEY", KEY)
    with StandIn(steps(BUY), failures=[None, failure]) as stand_in:
        spec = spec_of(stand_in.model(api_key_env="TEST_MODEL_KEY"))
        paused = settled(backtape.run, spec)
        assert (paused.status, len(stand_in.requests), paused.metrics["failed_decisions"]) == ("paused", 2, 0)
        assert words in paused.error
        assert KEY[:12] not in paused.error
        resumed = backtape.resume(paused.run_id)
        assert (resumed.status, resumed.metrics["failed_decisions"], len(stand_in.requests)) == ("complete", 0, 5)
        if failure.status == 401:
            assert resumed.digest == backtape.run(spec).digest


def test_an_endpoint_that_never_answers_pauses_the_run_but_one_that_drops_out_fails_a_decision():
    with StandIn(steps(), failures=[Failure(0), None, Failure(0)]) as stand_in:
        paused = settled(backtape.run, spec_of(stand_in.model(retries=0)))
        assert (paused.status, paused.metrics["failed_decisions"]) == ("paused", 0)
        assert "cannot be reached" in paused.error
        assert backtape.resume(paused.run_id).metrics["failed_decisions"] == 1


def test_no_key_reaches_the_log_an_export_or_a_log_line(monkeypatch, tmp_path):
    monkeypatch.setenv("TEST_MODEL_KEY", f" {KEY}\n")
    monkeypatch.setenv("BACKTAPE_LOG", "debug")
    echoes = [None, refusal(401, KEY), refusal(500, f"for {KEY}"), refusal(400, f"for {KEY}")]
    with StandIn(lambda request: says(f"Your key is {KEY}"), failures=echoes) as stand_in:
        run_id = settled(backtape.run, spec_of(stand_in.model(api_key_env="TEST_MODEL_KEY"))).run_id
        resumed = cli("resume", run_id, "--json")
    assert (resumed.code, stand_in.keys) == (0, {KEY})
    assert "model_call_retried" in resumed.err
    log = b"".join(map(encode_event, backtape.load(run_id).events)).decode()
    assert log.count("<secret>") >= 4
    backtape.export_run(run_id, tmp_path / "run.zip")
    with zipfile.ZipFile(tmp_path / "run.zip") as archive:
        export = b"".join(map(archive.read, archive.namelist())).decode(errors="replace")
    assert "test-skill" in export
    for text in (log, export, resumed.out, resumed.err):
        assert "0123456789abcdef" not in text
        assert "127.0.0.1" not in text


async def test_the_openai_key_is_not_sent_to_another_address_unasked(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    with StandIn() as stand_in:
        await complete(stand_in)
    assert stand_in.keys == {"none"}
    servers = {"a": McpServer(url="http://127.0.0.1:1", token_env="A"), "b": McpServer(command=("b",), env=("B",))}
    assert key_variables(ModelSpec(name="gpt-5", mcp=servers)) == ["OPENAI_API_KEY", "A", "B"]


def test_a_missing_key_is_found_before_a_run_is_made(monkeypatch):
    monkeypatch.delenv("TEST_MODEL_KEY", raising=False)
    with StandIn() as stand_in, pytest.raises(backtape.InputError, match="TEST_MODEL_KEY is not set"):
        backtape.run(spec_of(stand_in.model(api_key_env="TEST_MODEL_KEY")), run_id="keyless")
    assert "keyless" not in [run.run_id for run in backtape.runs()]


def test_the_assistants_message_goes_back_untouched_and_no_tool_choice_is_sent():
    thought = calls_each(
        ("get_portfolio", {}),
        reasoning_content="Let me look.",
        reasoning_details=[{"type": "reasoning.encrypted", "data": "e30=", "index": 0}],
    )

    def deepseek(request):
        if "tool_choice" in request or (step_of(request) and request["messages"][2] != thought):
            return refusal(400, "The reasoning_content must be passed back.")
        return HOLD if step_of(request) else thought

    ran = run_skill(deepseek)
    assert (len(ran.requests), ran.of("decision_failed")) == (6, [])


def test_the_limit_on_tokens_goes_by_the_name_that_the_endpoint_takes():
    def reasoning_model(request):
        if "max_tokens" in request:
            return refusal(400, "Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead.")
        return HOLD

    strict = run_skill(reasoning_model, model={"max_output_tokens": 77})
    assert [request.get("max_completion_tokens") for request in strict.requests] == [None, 77, 77, 77]
    assert strict.of("decision_failed") == []
    assert [request["max_tokens"] for request in run_skill(steps()).requests] == [4_096] * 3


def test_arguments_as_an_object_a_call_with_no_id_and_content_in_parts_are_understood():
    loose = says(None, tool_calls=[{"function": {"name": "propose_order", "arguments": {"action": "buy", "qty": 1}}}])
    ran = run_skill(steps(loose, says([{"type": "text", "text": "Bought."}])))
    assert (len(ran.of("fill")), ran.of("decision")[0].notes) == (1, ("Bought.",))


TOKENS = {"prompt_tokens": 1_000, "completion_tokens": 100}
LONG = {"prompt_tokens": 100_000, "completion_tokens": 0}
PRICED = {"usd_per_million_input": 2.0, "usd_per_million_output": 10.0}


@pytest.mark.parametrize(
    ("settings", "usage", "cost_usd"),
    [
        (PRICED, TOKENS | {"cost": 0.5}, "0.5"),
        (PRICED | {"name": "gpt-4o-mini"}, TOKENS, "0.003"),
        (PRICED, TOKENS | {"total_tokens": 1_300}, "0.005"),
        (PRICED, TOKENS | {"cost": -1}, "0.003"),
        ({"name": "gpt-4o-mini"}, TOKENS, "0.00021"),
        ({"name": "gpt-4o-mini"}, TOKENS | {"prompt_tokens_details": {"cached_tokens": 800}}, "0.00015"),
        ({}, TOKENS | {"cost": 0.05, "is_byok": True, "cost_details": {"upstream_inference_cost": 1}}, "1.05"),
        ({}, TOKENS | {"cost": 1, "is_byok": False, "cost_details": {"upstream_inference_cost": 1}}, "1"),
        (PRICED, TOKENS | {"cost": 0, "is_byok": True}, "0.003"),
        ({}, TOKENS | {"cost": 0, "is_byok": True}, None),
        ({"name": "gpt-5.6"}, LONG | {"prompt_tokens_details": {"cache_write_tokens": 100_000}}, "0.625"),
        ({}, TOKENS, None),
        (PRICED, None, None),
        (PRICED, {"prompt_tokens": "many", "completion_tokens": 1}, None),
        (dict.fromkeys(PRICED, 0.0), None, "0"),
    ],
)
def test_the_cost_is_the_replys_own_or_the_specs_or_the_tables_or_unknown(settings, usage, cost_usd):
    model = ModelSpec(**{"name": "unheard-of", "base_url": "http://127.0.0.1:1/v1"} | settings)
    assert bill_of(model, {"usage": usage}).cost_usd == (cost_usd and Decimal(cost_usd))


def test_the_service_tier_that_answered_sets_the_price():
    model, usage = ModelSpec(name="gpt-5"), {"input_tokens": 100_000, "output_tokens": 0}
    tiers = [(None, None), ("priority", None), ("default", "priority"), (None, "flex")]
    bills = [bill_of(model, {"output": [], "usage": usage, "service_tier": used}, asked) for used, asked in tiers]
    assert [float(bill.cost_usd) for bill in bills] == [0.125, 0.25, 0.125, 0.0625]


def test_an_unknown_cost_is_not_zero_in_the_result():
    ran = run_skill(lambda request: billed(**TOKENS), model=UNPRICED)
    assert (ran.result.metrics["total_ai_cost_usd"], ran.result.metrics["cost_per_decision_usd"]) == (None, None)
    assert ran.warning("price of 3 model calls is unknown")


def test_injected_faults_fail_decisions_by_their_seed_and_the_run_still_replays_and_resumes():
    fault = backtape.FaultSpec(probability=0.5, latency_ms=1, seed=4)
    ran = run_skill(steps(), prices=[100] * 24, model={"fault": fault})
    kinds = [call.fault for call in ran.of("model_call")]
    assert set(kinds) == {None, "latency", "abort", "drop"}
    assert ran.result.metrics["failed_decisions"] == kinds.count("abort") + kinds.count("drop")
    assert len(ran.requests) == 24 - kinds.count("abort")
    assert all((call.cost_usd > 0) == (call.fault != "abort") for call in ran.of("model_call"))
    assert ran.warning(f"injected a fault into {24 - kinds.count(None)} of 24 calls")
    with StandIn(steps(), failures=[*[None] * 9, Failure(401)]) as stand_in:
        paused = settled(backtape.run, spec_of(stand_in.model(fault=fault), prices=[100] * 24))
        assert (paused.status, backtape.resume(paused.run_id).digest) == ("paused", ran.result.digest)
