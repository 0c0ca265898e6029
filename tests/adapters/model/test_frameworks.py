"""The real LangGraph and openai-agents, with their tracing off, on the gateway and the stand-in."""

import pytest

import backtape
from backtape.adapters.model.scripts import calls, calls_each, says, step_of
from backtape.projections.snapshot import transcript_of
from support.gateway import gateway_agent, live_through
from support.shared_data import ROOT
from support.skills import at


@pytest.fixture(autouse=True)
def no_tracing(monkeypatch):
    monkeypatch.setenv("OPENAI_AGENTS_DISABLE_TRACING", "1")
    for name in ("LANGSMITH_TRACING", "LANGCHAIN_TRACING_V2"):
        monkeypatch.setenv(name, "false")


def half_in(request):
    return calls("set_weight", weight=0.5) if request.get("tools") and not step_of(request) else says("Half in.")


@pytest.mark.parametrize("example", ["plain_sdk.py:Trader", "langgraph_desk.py:Desk", "openai_agents.py:Trader"])
def test_an_example_trades_resumes_forks_and_replays(example):
    ran = live_through(half_in, {"python": f"{ROOT / 'examples' / 'gateway' / example}"}, pause_after=1)
    assert float(ran.of("fill")[0].qty) == pytest.approx(5_000 / 110)
    steps = transcript_of(backtape.audit(ran.result.run_id, at(1))).steps
    (used,) = (use for step in steps for use in step.tools)
    assert (used.name, "accepted=True" in used.result) == ("set_weight", "plain" not in example)


def three_orders(request):
    orders = (("buy", {"qty": qty}) for qty in (1, 2, 2))
    return says("Bought.") if step_of(request) else calls_each(*orders)


TOOL = '''
    def buy(qty: float) -> str:
        """Buys."""
        time.sleep(time.time_ns() % 5 / 1_000)
        return f"order {ctx.buy(qty=qty).order_id}"
'''
STREAMED_GRAPH = f"""
async def decide(self, ctx):
    from langchain_openai import ChatOpenAI
    from langgraph.graph import START, MessagesState, StateGraph
    from langgraph.prebuilt import ToolNode, tools_condition
{TOOL}
    model = ChatOpenAI(model=self.model, base_url=ctx.gateway.base_url, api_key=ctx.gateway.api_key, **OPTIONS)

    async def think(state):
        return {{"messages": [await model.bind_tools([buy]).ainvoke(state["messages"])]}}

    graph = StateGraph(MessagesState).add_node("think", think).add_node("tools", ToolNode([buy]))
    graph.add_edge(START, "think").add_edge("tools", "think").add_conditional_edges("think", tools_condition)
    chunks = graph.compile().astream({{"messages": user("Go.")}}, stream_mode="messages")
    ctx.note("".join([chunk.text async for chunk, source in chunks if source["langgraph_node"] == "think"]))
"""
AGENT = f"""
def decide(self, ctx):
    from agents import Agent, RunConfig, Runner, function_tool
    from agents.models.openai_provider import OpenAIProvider
{TOOL}
    provider = OpenAIProvider(openai_client=self.async_client)
    config = RunConfig(model=self.model, model_provider=provider, tracing_disabled=True)
    agent = Agent("trader", tools=[function_tool(buy)])

    async def streamed():
        result = Runner.run_streamed(agent, "Go.", run_config=config)
        assert [event async for event in result.stream_events()]
        return result

    result = asyncio.run(streamed()) if ctx.bar().close == 110 else Runner.run_sync(agent, "Go.", run_config=config)
    ctx.note(result.final_output)
"""


@pytest.mark.parametrize(
    "methods",
    [STREAMED_GRAPH.replace("OPTIONS", "{}"), STREAMED_GRAPH.replace("**OPTIONS", "use_responses_api=True"), AGENT],
    ids=["langgraph-chat", "langgraph-responses", "openai-agents"],
)
def test_streamed_replies_and_orders_from_racing_tool_threads_replay(methods, tmp_path):
    ran = live_through(three_orders, gateway_agent(tmp_path, methods), pause_after=3)
    assert [decision.notes for decision in ran.of("decision")] == [("Bought.",)] * 3
    assert sorted(float(fill.qty) for fill in ran.of("fill")[:3]) == [1, 2, 2]
