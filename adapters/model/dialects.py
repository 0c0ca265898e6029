"""A request in the form of either OpenAI API, rewritten for the other. Unknown fields pass as they are."""

from typing import Any

from backtape.engine.model.json_values import text_of
from backtape.engine.model.responses_api import ITEMS, function_call_of, table, tables, tool_call_of
from backtape.events.calls import Json

_KEPT_AT_THE_PROVIDER = ("previous_response_id", "conversation", "prompt")
_OF_RESPONSES_ONLY = ("input", "instructions", "include", "truncation", "store", "max_tool_calls", "background")


class NoSuchFormError(ValueError):
    """Chat completions cannot say this."""


def for_responses(body: Json) -> Json:
    request = {name: value for name, value in body.items() if name != "messages"}
    if "messages" in body:
        request["input"] = [item for message in body["messages"] for item in _items_of(message)]
        # Reasoning comes back with the conversation, so that a resumed run needs nothing that the provider kept.
        request = {"store": False, "include": ["reasoning.encrypted_content"]} | request
        if request.get("n") == 1:
            del request["n"]
    if "max_tokens" in request:
        request["max_output_tokens"] = request.pop("max_tokens")
    if effort := request.pop("reasoning_effort", None):
        request["reasoning"] = {"effort": effort} | table(request.get("reasoning"))
    if shape := table(request.pop("response_format", None)):
        request["text"] = table(request.get("text")) | {"format": _flat(shape, "json_schema")}
    if verbosity := request.pop("verbosity", None):
        request["text"] = {"verbosity": verbosity} | table(request.get("text"))
    if "tools" in request:  # unlike chat completions, this API takes a schema as strict unless it is told otherwise
        request["tools"] = [
            {"strict": False} | _flat(tool, "function") if "function" in tool else tool for tool in request["tools"]
        ]
    if isinstance(request.get("tool_choice"), dict):
        request["tool_choice"] = _flat(request["tool_choice"], "function")
    return request


def for_chat(body: Json) -> Json:
    if "messages" in body:
        return body | {"messages": [_without(message, ITEMS) for message in body["messages"]]}
    if kept := [name for name in _KEPT_AT_THE_PROVIDER if body.get(name)]:
        raise NoSuchFormError(kept[0])
    request = _without(body, *_OF_RESPONSES_ONLY, "text", "reasoning") | {"messages": _messages_of(body)}
    if "max_output_tokens" in request:
        request["max_tokens"] = request.pop("max_output_tokens")
    if effort := table(body.get("reasoning")).get("effort"):
        request["reasoning_effort"] = effort
    if (shape := table(table(body.get("text")).get("format"))) and shape.get("type") != "text":
        request["response_format"] = _nested(shape, "json_schema")
    if hosted := [tool.get("type") for tool in body.get("tools", ()) if tool.get("type") != "function"]:
        raise NoSuchFormError(f"the tool {hosted[0]}")
    if "tools" in request:
        request["tools"] = [_nested(tool, "function") for tool in body["tools"]]
    if isinstance(request.get("tool_choice"), dict):
        request["tool_choice"] = _nested(body["tool_choice"], "function")
    return request


def _items_of(message: Json) -> list[Json]:
    role, content = message.get("role"), message.get("content")
    if ITEMS in message:
        return tables(message[ITEMS])
    if role is None:  # an item already
        return [message]
    if role == "tool":
        output = _texts(content) if isinstance(content, list) else text_of(content)
        return [{"type": "function_call_output", "call_id": message.get("tool_call_id"), "output": output}]
    if isinstance(content, list):
        content = _texts(content) if role == "assistant" else [_input_part(part) for part in tables(content)]
    said = [{"role": role, "content": content}] if content else []
    return said + [function_call_of(request) for request in tables(message.get("tool_calls"))]


def _input_part(part: Json) -> Json:
    if part.get("type") == "image_url":
        image = table(part.get("image_url"))
        return {"type": "input_image", "image_url": image.get("url"), "detail": image.get("detail", "auto")}
    if part.get("type") == "file":
        return {"type": "input_file", **table(part.get("file"))}
    return part | {"type": "input_text"} if part.get("type") == "text" else part


def _messages_of(body: Json) -> list[Json]:
    messages: list[Json] = [{"role": "system", "content": body["instructions"]}] if body.get("instructions") else []
    given = body.get("input")
    for item in [{"role": "user", "content": given}] if isinstance(given, str) else tables(given):
        kind, role = item.get("type", "message"), item.get("role", "assistant")
        if kind == "function_call_output":
            messages.append({"role": "tool", "tool_call_id": item.get("call_id"), "content": _chat(item.get("output"))})
        elif kind == "message" and role != "assistant":
            messages.append({"role": "system" if role == "developer" else role, "content": _chat(item.get("content"))})
        else:  # one turn of the assistant's is several items
            if not messages or messages[-1]["role"] != "assistant":
                messages.append({"role": "assistant", "content": None})
            _add_to_turn(messages[-1], kind, item)
    return messages


def _add_to_turn(turn: Json, kind: Any, item: Json) -> None:
    if kind == "function_call":
        turn.setdefault("tool_calls", []).append(tool_call_of(item))
    elif kind == "message":
        turn["content"] = "\n".join(filter(None, [turn["content"], _texts(item.get("content"))]))
    elif kind != "reasoning":
        raise NoSuchFormError(f"an item of type {kind}")
    elif thought := _texts(item.get("content")):
        turn["reasoning_content"] = thought


def _chat(content: Any) -> Any:
    if all("text" in part for part in tables(content)):
        return _texts(content)
    return [_chat_part(part) for part in tables(content)]


def _chat_part(part: Json) -> Json:
    if part.get("type") == "input_image":
        return {"type": "image_url", "image_url": {"url": part.get("image_url"), "detail": part.get("detail", "auto")}}
    if part.get("type") == "input_file":
        return {"type": "file", "file": _without(part, "type")}
    return {"type": "text", "text": part.get("text")}


def _texts(content: Any) -> str:
    return content if isinstance(content, str) else "\n".join(text_of(part.get("text", "")) for part in tables(content))


def _flat(described: Json, kind: str) -> Json:
    return _without(described, kind) | table(described.get(kind))


def _nested(described: Json, kind: str) -> Json:
    if described.get("type") != kind or kind in described:
        return described
    return {
        "type": kind,
        kind: {name: value for name, value in _without(described, "type").items() if value is not None},
    }


def _without(fields: Json, *names: str) -> Json:
    return {name: value for name, value in fields.items() if name not in names}
