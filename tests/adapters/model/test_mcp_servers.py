import sys

import psutil

import backtape
from backtape.adapters.model.mcp_servers import _all_text
from backtape.adapters.model.scripts import calls, calls_each, step_of
from backtape.adapters.model.stand_in import StandIn
from backtape.events.codec import encode_event
from support import mcp_server
from support.skills import HOLD, Ran, assert_replays, run_skill, settled, spec_of, steps

TOKEN = "token-0123456789"
ASK = calls("research__sentiment", symbol="BTC")


def always_asks(request):
    return HOLD if step_of(request) else ASK


def offered(ran):
    return [tool["function"]["name"] for tool in ran.requests[0]["tools"] if "__" in tool["function"]["name"]]


def test_a_stdio_server_is_started_once_for_the_run_and_never_for_a_replay(tmp_path, monkeypatch):
    monkeypatch.setenv("RESEARCH_KEY", TOKEN)
    monkeypatch.setenv("UNSHARED", "private")
    server = {"command": [sys.executable, mcp_server.__file__, "pids"], "env": ["RESEARCH_KEY"], "cwd": str(tmp_path)}

    def script(request):
        filings = next(tool["function"]["name"] for tool in request["tools"] if "filings" in tool["function"]["name"])
        asks = calls_each(("research__sentiment", {"symbol": "BTC"}), (filings, {}), ("research__sentiment", {}))
        return HOLD if step_of(request) else asks

    ran = run_skill(script, skill={"mcp": ["research"]}, model={"mcp": {"research": server}})
    assert ran.told[0] == "BTC is loved (<secret>, None)"
    assert "no filings today" in ran.told[1]["error"]
    assert "symbol" in ran.told[2]["error"]
    assert all(name.replace("_", "").isalnum() for name in offered(ran))
    assert ran.warning("9 calls went to tools outside the time gate")
    (pid,) = (tmp_path / "pids").read_text().split()
    assert not psutil.pid_exists(int(pid))
    assert str(tmp_path).encode() not in b"".join(map(encode_event, ran.result.events))


def test_an_http_server_that_refuses_pauses_the_run_which_resumes_once_it_lets_it_in(monkeypatch):
    asked = []
    monkeypatch.setenv("RESEARCH_TOKEN", "wrong")
    with StandIn(always_asks) as stand_in, mcp_server.serving_http(asked, TOKEN) as url:
        model = stand_in.model(mcp={"research": {"url": url, "token_env": "RESEARCH_TOKEN"}})
        paused = settled(backtape.run, spec_of(model, skill={"mcp": ["research.sentiment"]}))
        assert (paused.status, stand_in.requests) == ("paused", [])
        assert "MCP server research cannot be reached" in paused.error
        monkeypatch.setenv("RESEARCH_TOKEN", TOKEN)
        ran = Ran(backtape.resume(paused.run_id), stand_in.requests)
        misspelt = settled(backtape.run, spec_of(model, skill={"mcp": ["research.sentiments"]}))
    assert_replays(ran.result)
    assert (asked, offered(ran)) == (["BTC"] * 3, ["research__sentiment"])
    assert "Did you mean 'sentiment'?" in misspelt.error


def test_a_server_that_dies_or_cannot_start_pauses_the_run(tmp_path):
    dying = [sys.executable, mcp_server.__file__, str(tmp_path / "pids")]
    for command, requests in ((dying, 1), ([str(tmp_path / "absent")], 0)):
        servers = {"research": {"command": command}}
        ran = run_skill(steps(calls("research__crash")), skill={"mcp": ["research"]}, model={"mcp": servers})
        assert (ran.result.status, len(ran.requests)) == ("paused", requests)
        assert "MCP server research cannot be reached" in ran.result.error


def test_a_result_keeps_its_embedded_text_and_its_structured_content():
    from mcp.types import CallToolResult

    def told(*parts, structured=None):
        return _all_text(CallToolResult.model_validate({"content": parts, "structuredContent": structured}))

    def text(words):
        return {"type": "text", "text": words}

    filing = {"type": "resource", "resource": {"uri": "file:///10-k", "text": "Sales rose."}}
    picture = {"type": "image", "data": "", "mimeType": "image/png"}
    assert told(text("Found:"), filing, picture) == "Found:\nSales rose.\n[image left out]"
    assert told(text("Two rows."), structured={"rows": [1, 2]}) == 'Two rows.\n{"rows":[1,2]}'
    assert told(text('{"a": 1}'), structured={"a": 1}) == '{"a": 1}'
    assert told(text("1"), text("2"), structured={"result": [1, 2]}) == "1\n2"
