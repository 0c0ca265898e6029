"""A LangGraph graph: two analysts side by side, then a trader whose tool places the order."""

import operator
from typing import Annotated, TypedDict

from langchain_core.tools import tool
from langchain_openai import ChatOpenAI
from langgraph.graph import START, StateGraph
from langgraph.graph.message import add_messages
from langgraph.prebuilt import ToolNode, tools_condition

import backtape


class State(TypedDict):
    closes: list[float]
    views: Annotated[list[str], operator.add]
    messages: Annotated[list, add_messages]


class Desk:
    uses_gateway = True

    def setup(self, ctx: backtape.Context) -> None:
        model = ChatOpenAI(model=ctx.gateway.model, base_url=ctx.gateway.base_url, api_key=ctx.gateway.api_key)

        @tool
        def set_weight(weight: float) -> str:
            """Hold this share of the account, from 0 to 1."""
            return str(ctx.target(weight=weight))

        def analyst(case: str):
            return lambda state: {"views": [model.invoke(f"Make the {case} case. Closes: {state['closes']}").text]}

        def trader(state: State) -> dict:
            brief = ("user", f"Weigh these views, and set the weight if it should change: {state['views']}")
            return {"messages": [model.bind_tools([set_weight]).invoke([brief, *state["messages"]])]}

        graph = StateGraph(State)
        for case in ("bull", "bear"):
            graph.add_node(case, analyst(case)).add_edge(START, case)
        graph.add_node("trader", trader).add_edge(["bull", "bear"], "trader")
        graph.add_node("tools", ToolNode([set_weight])).add_edge("tools", "trader")
        self.graph = graph.add_conditional_edges("trader", tools_condition).compile()

    def decide(self, ctx: backtape.Context) -> None:
        state = self.graph.invoke({"closes": [bar.close for bar in ctx.bars(n=24)]})
        ctx.note(state["messages"][-1].text)
