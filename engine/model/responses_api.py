"""OpenAI's Responses API beside chat completions: a reply in either form, turned into the other."""

from typing import Any

from backtape.events.calls import Json

ITEMS = "response_items"  # on an assistant's message: the output that it was read from, which goes back untouched
INSTRUCTIONS = "instructions"  # the type of the item that stands for them in a logged request
_FINISH_REASONS = {"max_output_tokens": "length", "content_filter": "content_filter"}


def is_response(body: Any) -> bool:
    return isinstance(body, dict) and isinstance(body.get("output"), list) and "choices" not in body


def tables(items: Any) -> list[Json]:
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []


def table(value: Any) -> Json:
    return value if isinstance(value, dict) else {}


def input_of(items: list[Json]) -> Json:
    """Instructions are logged as the first item, so that they are not written again with each call."""
    if items and items[0].get("type") == INSTRUCTIONS:
        return {"instructions": items[0]["content"], "input": items[1:]}
    return {"input": items}


def tool_call_of(item: Json) -> Json:
    function = {"name": item.get("name"), "arguments": item.get("arguments")}
    return {"id": item.get("call_id"), "type": "function", "function": function}


def function_call_of(request: Json) -> Json:
    function = table(request.get("function"))
    named = {"name": function.get("name"), "arguments": function.get("arguments") or "{}"}
    return {"type": "function_call", "call_id": request.get("id"), **named}


def completion_of(response: Json) -> Json:
    items = tables(response["output"])
    parts = [part for item in items if item.get("type") == "message" for part in tables(item.get("content"))]
    thoughts = [
        part
        for item in items
        if item.get("type") == "reasoning"
        for part in tables(item.get("summary") or item.get("content"))
    ]
    optional = {
        "refusal": _joined(parts, "refusal"),
        "reasoning": _joined(thoughts, "text"),
        "tool_calls": [tool_call_of(item) for item in items if item.get("type") == "function_call"],
    }
    message = {"role": "assistant", "content": _joined(parts, "text") or None, **_given(optional), ITEMS: items}
    reason = "tool_calls" if optional["tool_calls"] else "stop"
    if response.get("status") not in (None, "completed"):
        reason = _FINISH_REASONS.get(str(table(response.get("incomplete_details")).get("reason")), "error")
    return {
        "id": response.get("id"),
        "object": "chat.completion",
        "created": response.get("created_at"),
        "model": response.get("model"),
        "choices": [{"index": 0, "message": message, "finish_reason": reason}],
        "usage": _renamed(response.get("usage"), input="prompt", output="completion"),
    }


def response_of(completion: Json, message: Json, text: str) -> Json:
    """`message` is the completion's, and `text` its content. The ids follow from these, so a replay gives the same."""
    name, output = str(completion.get("id") or "chat"), list[Json]()
    if isinstance(thought := message.get("reasoning_content") or message.get("reasoning"), str):
        content = [{"type": "reasoning_text", "text": thought}]
        output.append({"type": "reasoning", "id": f"rs_{name}", "summary": [], "content": content})
    parts: list[Json] = [{"type": "output_text", "text": text, "annotations": []}] if text else []
    parts += [{"type": "refusal", "refusal": message["refusal"]}] if message.get("refusal") else []
    if parts:
        said = {"role": "assistant", "status": "completed", "content": parts}
        output.append({"type": "message", "id": f"msg_{name}", **said})
    for index, request in enumerate(tables(message.get("tool_calls"))):
        output.append(function_call_of(request) | {"id": f"fc_{name}_{index}", "status": "completed"})
    finish = completion["choices"][0].get("finish_reason")
    cut = next((reason for reason, each in _FINISH_REASONS.items() if each == finish), None)
    usage = _renamed(completion.get("usage"), prompt="input", completion="output")
    if usage is not None:
        usage["input_tokens_details"] = {"cached_tokens": 0, "cache_write_tokens": 0} | _given(
            table(usage.get("input_tokens_details"))
        )
        usage["output_tokens_details"] = {"reasoning_tokens": 0} | _given(table(usage.get("output_tokens_details")))
        usage.setdefault("total_tokens", sum(usage.get(f"{side}_tokens") or 0 for side in ("input", "output")))
    return {
        "id": f"resp_{name}",
        "object": "response",
        "created_at": completion.get("created") or 0,
        "model": completion.get("model"),
        "status": "incomplete" if cut else "completed",
        "incomplete_details": cut and {"reason": cut},
        "output": output,
        "parallel_tool_calls": True,
        "tool_choice": "auto",
        "tools": [],
        "usage": usage,
    }


def _joined(parts: list[Json], key: str) -> str:
    return "\n".join(part[key] for part in parts if isinstance(part.get(key), str))


def _given(fields: Json) -> Json:
    return {name: value for name, value in fields.items() if value}


def _renamed(usage: Any, **stems: str) -> Json | None:
    if not isinstance(usage, dict):
        return None
    names = {f"{old}_{end}": f"{new}_{end}" for old, new in stems.items() for end in ("tokens", "tokens_details")}
    return {names.get(name, str(name)): value for name, value in usage.items()}
