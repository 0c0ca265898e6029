"""What one user or address may ask of the server, also all at once."""

import asyncio
import time
from collections import Counter

import httpx
import pytest

from backtape.starter import write_starter
from backtape.web import limits
from backtape.web.problems import RefusalError
from support.web_server import WebServer


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strict")
    workspace = write_starter(folder / "workspace", days=1).parent
    settings = {"BACKTAPE_LAUNCHER": "none", "BACKTAPE_MAX_QUEUED": "2", "BACKTAPE_MAX_WRONG_TOKENS": "5"}
    with WebServer(workspace, folder / "home", **settings) as server:
        yield server


def burst(server, requests):
    """The statuses of requests that are all sent before any is closed."""

    async def send():
        unlimited = httpx.Limits(max_connections=None)
        async with httpx.AsyncClient(limits=unlimited, timeout=60, trust_env=False) as client:
            answers = await asyncio.gather(*(client.send(request, stream=True) for request in requests))
            return Counter(answer.status_code for answer in answers)

    return asyncio.run(send())


def test_a_users_queued_runs_and_open_streams_are_limited_in_a_burst(strict):
    ann, submit = strict.add_user("ann"), {"method": "POST", "url": "/runs", "json": {"config_path": "spec.toml"}}
    assert burst(strict, [ann.build_request(**submit) for _ in range(6)]) == {202: 2, 429: 4}
    first, second = (run["run_id"] for run in ann.get("/runs").json()["items"])
    assert ann.post(f"/runs/{first}/rerun").json()["code"] == "queue_full"
    assert strict.add_user("ben").request(**submit).status_code == 202
    ann.post(f"/runs/{first}/cancel")
    assert ann.post(f"/runs/{first}/resume").status_code == 202

    streams = [ann.build_request("GET", f"/runs/{second}/events?fills=false") for _ in range(150)]
    assert burst(strict, streams) == {200: 100, 429: 50}


def test_wrong_tokens_are_limited_without_locking_users_out(strict):
    cal = strict.add_user("cal")
    guesses = [cal.build_request("GET", "/runs", headers={"Authorization": f"Bearer {n}"}) for n in range(12)]
    assert burst(strict, guesses) == {401: 5, 429: 7}
    assert strict.client().post("/session", json={"token": "wrong"}).json()["code"] == "too_many_tries"
    # The owner's token can be guessed, and this address has not shown that it knew it before.
    assert (cal.get("/runs").status_code, strict.http.get("/runs").status_code) == (200, 429)


def test_the_limit_is_for_one_address_and_one_minute(monkeypatch):
    monkeypatch.setenv("BACKTAPE_MAX_WRONG_TOKENS", "1")
    limit, began = limits.WrongTokenLimit(), time.monotonic()
    limit.note_guessable("a")
    limit.note_wrong("a")
    limit.note_guessable("a")
    limit.note_wrong("b")
    with pytest.raises(RefusalError, match="Try again in 60 s"):
        limit.note_wrong("a")
    monkeypatch.setattr(limits.time, "monotonic", lambda: began + 61)
    limit.note_wrong("a")
