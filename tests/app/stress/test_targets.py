"""HTTP, chat and bus targets against real servers on loopback. The chat server is a stand-in."""

import json
import socket

import msgspec
import pytest
from aiohttp import web

from backtape.adapters.stress.scratch_stream import SCRATCH_PREFIX, scratch_commits
from backtape.stress import Target, run_async
from backtape.stress.plan import make_plan
from support.stress_targets import scenario, serving


def five(**target):
    return scenario(Target(timeout=60, **target), duration=0.05, drain=60, concurrency=1)


async def send_five(**target):
    return (await run_async(five(**target), store=False)).scenarios[0]


async def test_the_request_is_sent_as_written_and_its_secrets_stay_out_of_the_result(monkeypatch):
    monkeypatch.setenv("SHOP", "hunter2")
    async with serving(lambda _: web.Response(status=201)) as (url, seen):
        result = await send_five(
            url=f"{url.replace('//', '//me:hunter2@')}/orders?key=hunter2",
            method="post",
            headers={"X-Key": "k ${SHOP}"},
            body={"qty": 1},
        )
    request, body = seen[0]
    assert (request.method, request.path_qs, body) == ("POST", "/orders?key=hunter2", b'{"qty":1}')
    assert (request.headers["X-Key"], request.content_type) == ("k hunter2", "application/json")
    assert request.headers["Authorization"] == "Basic bWU6aHVudGVyMg=="
    assert (result.passed, len(seen), result.target) == (True, 5, f"POST {url}/orders")
    assert b"hunter2" not in msgspec.json.encode(result)


@pytest.mark.parametrize(
    ("status", "statuses", "failures"),
    [(503, None, {"HTTP 503": 5}), (302, None, {"HTTP 302": 5}), (404, (404,), {}), (200, (404,), {"HTTP 200": 5})],
)
async def test_only_accepted_statuses_succeed_and_no_redirect_is_followed(status, statuses, failures):
    async with serving(lambda _: web.Response(status=status, headers={"Location": "/next"})) as (url, seen):
        assert (await send_five(url=url, statuses=statuses)).windows[0].failures == failures
    assert len(seen) == 5


async def test_a_hang_up_is_not_retried():
    def answer(request):
        if len(seen) % 2 == 0:
            request.transport.close()
        return web.Response()

    async with serving(answer) as (url, seen):
        assert (await send_five(url=url)).windows[0].metrics.failed_requests == 2
    assert len(seen) == 5


async def test_a_refused_connection_is_a_failure():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        result = await send_five(url=f"http://127.0.0.1:{deaf.getsockname()[1]}/?key=hunter2")
    assert result.windows[0].failures == {"ConnectionRefusedError": 5}


@pytest.mark.parametrize(
    ("reply", "failures"),
    [
        ({"choices": [{"message": {"content": "ready"}}]}, {}),
        ({"choices": None, "error": {"message": "overloaded"}}, {"HTTP 200 without a completion": 5}),
    ],
)
async def test_a_chat_call_succeeds_only_with_a_completion(monkeypatch, reply, failures):
    monkeypatch.setenv("CHAT_KEY", "hunter2")
    async with serving(lambda _: web.json_response(reply)) as (url, seen):
        result = await send_five(chat=f"{url}/v1/", model="small", api_key_env="CHAT_KEY", prompt="Hi")
    request, body = seen[0]
    assert (request.path, request.headers["Authorization"]) == ("/v1/chat/completions", "Bearer hunter2")
    assert json.loads(body) == {"model": "small", "messages": [{"role": "user", "content": "Hi"}], "max_tokens": 16}
    assert result.windows[0].failures == failures


@pytest.mark.parametrize(("model", "cost"), [("gpt-4o", "up to about $1.0"), ("our-own", "price is not known")])
def test_a_chat_target_warns_of_its_cost(model, cost):
    (warning,) = make_plan(scenario(Target(chat="http://127.0.0.1:1/v1", model=model, max_tokens=1_000))).warnings()
    assert "100 real calls" in warning
    assert cost in warning


def test_the_cost_follows_the_fields_that_are_really_sent():
    target = Target(chat="http://127.0.0.1:1/v1", model="gpt-4o", body={"max_tokens": 1_000, "n": 3})
    assert "up to about $3.0" in make_plan(scenario(target)).warnings()[0]


async def test_a_bus_target_that_cannot_connect_fails_its_scenario(home, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("BACKTAPE_NATS_URL", f"nats://127.0.0.1:{deaf.getsockname()[1]}")
        monkeypatch.setenv("BACKTAPE_BUS_PATIENCE", "0")
        result = await send_five(bus=True)
    assert (result.ending, result.passed) == ("not_started", False)
    assert result.error.startswith("could not start: Cannot reach the NATS server")


async def scratch_streams(bus):
    infos = await bus.client.jetstream().streams_info()
    return [info for info in infos if info.config.name.startswith(SCRATCH_PREFIX)]


async def test_bus_commits_land_on_a_scratch_stream_that_is_then_removed(bus):
    await bus.client.jetstream().add_stream(name=f"{SCRATCH_PREFIX}1_dead", subjects=["backtape.scratch.1_dead"])
    async with scratch_commits(7, 60, 1) as commit:
        await commit()
        await commit()
        assert [info.state.messages for info in await scratch_streams(bus)] == [14]
    assert (await send_five(bus=True, batch=1)).passed
    assert await scratch_streams(bus) == []
    assert (await bus.client.jetstream().stream_info("BACKTAPE_RUNS")).state.messages == 0
