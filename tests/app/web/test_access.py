import json
import re

import pytest

from backtape.web.guard import MAX_BODY_BYTES
from support.web_server import refusal

JSON = {"Content-Type": "application/json"}


def operations(server):
    paths = server.http.get("/openapi.json").json()["paths"]
    return [(method, path) for path, methods in paths.items() for method in methods]


@pytest.mark.parametrize("token", [None, "wrong", "alice.wrong", "owner.", "a b.*.>"])
def test_every_route_but_health_and_sign_in_needs_a_token(server, alice, token):
    stranger, routes = server.client(token), [*operations(server), ("get", "/docs"), ("get", "/openapi.json")]
    answered = {
        path for method, path in routes if stranger.request(method, re.sub("{.*?}", "x", path)).status_code != 401
    }
    assert answered == {"/health", "/session"}
    assert stranger.get("/static/%2e%2e/runs").status_code == 404


def test_another_users_run_is_answered_like_one_that_does_not_exist(server, finished):
    bob, run_id = server.add_user("bob"), finished["run_id"]
    routes = [(method, path) for method, path in operations(server) if "{run_id}" in path]
    assert len(routes) > 15
    for client in (bob, server.http):
        for method, path in routes:
            theirs, absent = (
                client.request(method, path.format(run_id=each, other_id=each), json={} if method == "post" else None)
                for each in (run_id, "absent")
            )
            assert theirs.status_code == 404, path
            assert theirs.text.replace(run_id, "absent") == absent.text
        assert run_id not in client.get("/runs").text
    own = bob.post("/runs", json={"config_path": "spec.toml"}).json()["run_id"]
    assert refusal(bob.get(f"/runs/{own}/diff/{run_id}")) == (404, "other_id")


def test_a_browser_signs_in_to_a_cookie_that_dies_with_signing_out(server):
    browser = server.client()
    assert browser.get("/session").json() == {"user": None}
    assert refusal(browser.post("/session", json={"token": "wrong"})) == (401, "token")
    cookie = browser.post("/session", json={"token": server.token}).headers["set-cookie"]
    assert "HttpOnly" in cookie and "SameSite=strict" in cookie and server.token not in cookie
    assert browser.get("/session").json() == {"user": "owner"}
    copy = {"Cookie": cookie.partition(";")[0]}
    assert server.client().get("/runs", headers=copy).status_code == 200
    browser.delete("/session")
    assert server.client().get("/runs", headers=copy).status_code == 401


def test_replacing_or_removing_a_token_ends_its_access_at_once(server):
    first = server.cli("users", "add", "carol").out.strip()
    assert "There is a user 'carol' already" in server.cli("users", "add", "carol").err
    browser = server.client()
    browser.post("/session", json={"token": first}).raise_for_status()
    second = server.cli("users", "add", "carol", "--replace").out.strip()
    clients = [browser, server.client(first), server.client(second)]
    assert [client.get("/runs").status_code for client in clients] == [401, 401, 200]
    assert "carol" in [user["name"] for user in server.cli("users", "list", "--json").json]
    assert server.cli("users", "remove", "carol").code == 0
    assert clients[2].get("/runs").status_code == 401
    assert server.cli("users", "remove", "carol").code == 2


def test_no_token_or_cookie_is_written_anywhere(server):
    token, browser = server.cli("users", "add", "dave").out.strip(), server.client()
    browser.post("/session", json={"token": token})
    stored = b"".join(path.read_bytes() for path in server.home.rglob("*") if path.is_file())
    assert b"users.dave" in stored
    for secret in (token, server.token, *browser.cookies.values()):
        assert secret.encode() not in stored


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({"Host": "rebound.test"}, (403, "Host")),
        ({"Host": "localhost.rebound.test"}, (403, "Host")),
        ({"Host": "rebound.test@localhost"}, (403, "Host")),
        ({"Host": "192.0.2.1"}, (403, "Host")),
        ({"Host": "[bad"}, (403, "Host")),
        ({"Origin": "http://other.test"}, (403, "Origin")),
        ({"Origin": "http://127.0.0.1:1"}, (403, "Origin")),
        ({"Origin": "null"}, (403, "Origin")),
        ({"Sec-Fetch-Site": "same-site"}, (403, "Origin")),
        ({"Host": "localhost:1", "Origin": "http://localhost:1", "Sec-Fetch-Site": "same-origin"}, (200, None)),
        ({"Host": "backtape.test", "Origin": "https://backtape.test"}, (200, None)),
    ],
)
def test_foreign_hosts_and_origins_are_refused_even_with_a_token(server, headers, expected):
    assert refusal(server.http.get("/runs", headers=headers)) == expected


def test_the_docs_load_only_from_this_server_and_the_policy_allows_no_more(server):
    page = server.http.get("/docs")
    sources = re.findall(r'(?:src|href)="(?!data:)([^"]+)"', page.text)
    assert len(sources) == 3
    assert all(source.startswith("/static/") and server.client().get(source).is_success for source in sources)
    for response in (page, server.client().get("/runs")):
        assert "default-src 'none'; script-src 'self';" in response.headers["content-security-policy"]


def test_a_body_over_the_limit_is_refused_whether_or_not_it_states_its_length(server):
    body = json.dumps({"token": "x" * MAX_BODY_BYTES}).encode()
    for content in (body, iter([body[:1000], body[1000:]])):
        assert refusal(server.client().post("/session", content=content, headers=JSON)) == (413, "body")


@pytest.mark.parametrize(
    ("body", "field"),
    [
        (b"{", "body"),
        (b"[]", "body"),
        (b"\xff", "body"),
        (b'{"name": "\\ud800"}', "body"),
        (b'{"settings": {"broker.cash": NaN}}', "body"),
        (b'{"settings": {"agent.params.a": %s1%s}}' % (b"[" * 100, b"]" * 100), "body"),
        (b"[" * 100_000, "body"),
        (b'{"confirm": "yes"}', "confirm"),
        (b'{"bars": [1]}', "bars"),
        (b'{"code": "print(1)"}', "code"),
        (b"{}", "config_path"),
        (b'{"config_path": "spec.toml", "settings": {"broker.cash": -1}}', "settings.broker.cash"),
        (b'{"config_path": "spec.toml", "settings": {"broker.cahs": 1}}', "settings.broker.cahs"),
        (b'{"config_path": "spec.toml", "settings": {"market.end": "9999-12-31"}}', "settings.market.end"),
    ],
    ids=lambda value: str(value[:40]),
)
def test_a_bad_body_gets_a_422_that_names_the_field(server, body, field):
    assert refusal(server.http.post("/runs", content=body, headers=JSON)) == (422, field)


def test_a_form_is_not_taken_for_json(server):
    assert refusal(server.http.post("/runs", data={"config_path": "spec.toml"})) == (415, "Content-Type")
