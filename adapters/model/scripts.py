"""Replies for the stand-in, and the fixed rule that it trades by unless it is given another."""

import json
import re
from typing import Any

from backtape.events.calls import Json

_FAST, _SLOW = 12, 48
_STAKE = 0.5


def says(text: str | None, **fields: Any) -> Json:
    return {"role": "assistant", "content": text, **fields}


def calls(tool: str, /, **arguments: Any) -> Json:
    return calls_each((tool, arguments))


def calls_each(*requests: tuple[str, Json | str], **fields: Any) -> Json:
    """Arguments given as text are sent as they are, so they can be malformed."""
    tool_calls = [
        {
            "id": f"call_{index}",
            "type": "function",
            "function": {"name": tool, "arguments": given if isinstance(given, str) else json.dumps(given)},
        }
        for index, (tool, given) in enumerate(requests)
    ]
    return says(None, tool_calls=tool_calls, **fields)


def step_of(request: Json) -> int:
    """How many replies this decision has had."""
    return sum(message["role"] == "assistant" for message in request["messages"])


def results_of(request: Json) -> list[Any]:
    """What this decision's tools have returned, oldest first."""
    contents = (message["content"] for message in request["messages"] if message["role"] == "tool")
    return [json.loads(text) if text.startswith("{") else text for text in contents]


def momentum(request: Json) -> Json:
    """Long the first symbol while its fast average is above its slow one. It reads no strategy: it is no model."""
    listed = re.search(r"^Symbols: (.*)$", str(request["messages"][0]["content"]), re.MULTILINE)
    offered = {tool["function"]["name"] for tool in request.get("tools", ())}
    if listed is None or not {"get_indicator", "get_portfolio"} <= offered:
        return says("Scripted: holding.")
    symbol, results = json.loads(listed[1])[0], results_of(request)
    if not results:
        averages = [("get_indicator", {"name": "sma", "symbol": symbol, "period": bars}) for bars in (_FAST, _SLOW)]
        return calls_each(*averages, ("get_portfolio", {}), reasoning_content="Scripted: compare the two averages.")
    fast, slow, portfolio = results[0].get("value"), results[1].get("value"), results[2]
    if fast is None or slow is None:
        return says("Scripted: too few bars so far, so holding.")
    trend = f"Scripted: the {_FAST}-bar average ({fast:g}) is {'above' if fast > slow else 'below'} the {_SLOW}-bar one"
    if len(results) > 3:
        return says(f"{trend}. The order was {'accepted' if results[-1].get('accepted') else 'refused'}.")
    is_holding, stake = bool(portfolio["positions"]), round(portfolio["equity_usd"] * _STAKE, 2)
    if (fast > slow) == is_holding:
        return says(f"{trend}, so holding.")
    if "propose_order" in offered:
        size = {} if is_holding else {"notional_usd": stake}
        return calls("propose_order", action="close" if is_holding else "buy", symbol=symbol, **size)
    levels = {"take_profit": round(fast * 1.03, 8), "stop_loss": round(fast * 0.98, 8), "minutes": 720}
    return calls("propose_signal", side="long", symbol=symbol, notional_usd=stake, **levels)
