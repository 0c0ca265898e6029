import json
import os
import socket

import pytest

from backtape.adapters.launchers import Launch, LaunchError, chosen_launcher
from backtape.adapters.launchers.fly import LIVE_STATES, Pacer
from support.fly_stand_in import IMAGE, TOKEN

LAUNCH = Launch("w-1", IMAGE)


async def refusal(launch=LAUNCH):
    with pytest.raises(LaunchError) as raised:
        await chosen_launcher().start(launch)
    return str(raised.value)


async def test_a_machine_restarts_on_failure_destroys_itself_and_is_sent_no_secret(fly, monkeypatch):
    settings = {"FLY_REGION": "ams", "FLY_CPUS": "2", "IDLE_EXIT": "7", "MAX_WORKERS": ""}
    for name, value in settings.items():
        monkeypatch.setenv(f"BACKTAPE_{name}", value)
    monkeypatch.setenv("OPENAI_API_KEY", "secret-model-key")
    started = await chosen_launcher().start(LAUNCH)
    [machine] = fly.machines
    config = machine["config"]
    assert (started.machine, machine["region"], config["image"]) == (machine["id"], "ams", IMAGE)
    assert (config["auto_destroy"], config["restart"]["policy"]) == (True, "on-failure")
    assert config["guest"] == {"cpu_kind": "performance", "cpus": 2, "memory_mb": 4096}
    assert config["env"] == {
        "BACKTAPE_IDLE_EXIT": "7",
        "BACKTAPE_LAUNCHER": "none",
        "BACKTAPE_WORKER_ID": "w-1",
        "BACKTAPE_WORKER_IMAGE": IMAGE,
    }
    assert "secret" not in json.dumps(machine) and os.environ["BACKTAPE_NATS_URL"] not in json.dumps(machine)


async def test_a_macaroon_is_sent_with_its_own_scheme(fly, monkeypatch):
    fly.authorization = "FlyV1 fm2_abc"
    monkeypatch.setenv("FLY_API_TOKEN", "FlyV1 fm2_abc\n")
    assert (await chosen_launcher().start(LAUNCH)).machine


async def test_only_a_machine_in_a_live_state_may_still_join(fly):
    launcher = chosen_launcher()
    awaited = {"w-1": await launcher.start(LAUNCH)}
    for state in (*LIVE_STATES, "stopped", "failed", "destroyed"):
        fly.machines[0]["state"] = state
        assert bool(await launcher.failures(awaited)) == (state not in LIVE_STATES), state


def test_requests_go_in_a_burst_of_three_and_then_one_a_second_for_each_action():
    pacer = Pacer()
    assert [pacer.delay_s("create", 100) for _ in range(6)] == [0, 0, 0, 1, 2, 3]
    assert pacer.delay_s("list", 100) == 0
    assert [pacer.delay_s("create", 200) for _ in range(4)] == [0, 0, 0, 1]


async def test_a_rate_limit_is_waited_out_but_not_for_ever(fly):
    fly.failures.extend([(429, "slow down")] * 2)
    await chosen_launcher().start(LAUNCH)
    assert (len(fly.requests), len(fly.machines)) == (3, 1)
    fly.failures.extend([(429, "slow down")] * 10)
    assert "429" in await refusal()
    assert len(fly.requests) == 3 + 4


@pytest.mark.parametrize(
    ("status", "body", "expected"),
    [
        (401, {"error": f"bad token {TOKEN}"}, "a deploy token covers only its own app"),
        (404, "404 page not found", "BACKTAPE_FLY_APP"),
        (412, {"error": "no host", "status": "insufficient_capacity"}, "BACKTAPE_FLY_REGION"),
        (422, {"error": "image not found"}, "image not found"),
        (502, "<html>Bad gateway</html>", "tries again"),
        (200, "not JSON", "names none"),
    ],
)
async def test_a_failure_is_explained_and_not_repeated(fly, status, body, expected):
    fly.failures.append((status, body))
    reason = await refusal()
    assert expected in reason and TOKEN not in reason
    assert fly.requests == ["POST"]


async def test_an_api_that_is_down_is_named(fly, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("BACKTAPE_FLY_API_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        assert "did not answer" in await refusal()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("FLY_API_TOKEN", ""),
        ("FLY_API_TOKEN", "two\nlines"),
        ("BACKTAPE_FLY_APP", ""),
        ("BACKTAPE_FLY_APP", "../other"),
        ("BACKTAPE_FLY_CPUS", "many"),
        ("BACKTAPE_FLY_CPU_KIND", "fast"),
        ("BACKTAPE_FLY_MEMORY_MB", "1024"),
        ("BACKTAPE_FLY_MEMORY_MB", "3000"),
        ("BACKTAPE_FLY_API_URL", "ftp://127.0.0.1"),
        ("BACKTAPE_NATS_URL", ""),
        ("BACKTAPE_LAUNCHER", "flyy"),
    ],
)
async def test_a_bad_setting_is_named_before_any_request(fly, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    assert name in await refusal()
    assert not fly.requests


async def test_an_image_must_be_pinned(fly):
    assert "backtape image" in await refusal(Launch("w-1", None))
