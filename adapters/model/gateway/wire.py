"""The gateway's side of OpenAI's two APIs: a client's request as it is logged, and a logged call as its response."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from backtape.engine.model.json_values import as_json, json_text, parse_json, text_of
from backtape.engine.model.replies import content_text, message_of
from backtape.engine.model.responses_api import (
    INSTRUCTIONS,
    ITEMS,
    completion_of,
    is_response,
    response_of,
    table,
    tables,
)
from backtape.events.calls import TIMED_OUT, Api, Json, ModelCall

_LIMITS = ("max_tokens", "max_completion_tokens", "max_output_tokens")
_STATUS = re.compile(r"HTTP ([45]\d\d)")


class RefusalError(Exception):
    """An error for the client, in the API's own form."""

    def __init__(self, status: int, code: str, message: str, param: str | None = None) -> None:
        kind = "server_error" if status >= 500 else "invalid_request_error"
        self.status = status
        self.body: Json = {"error": {"message": message, "type": kind, "param": param, "code": code}}


class Asked(NamedTuple):
    api: Api
    model: object
    messages: list[Json]
    tools: list[Json]
    options: Json
    streams: bool


def read_request(api: Api, content: bytes) -> Asked:
    try:
        body = parse_json(content)
    except ValueError:
        body = None
    if not isinstance(body, dict):
        raise RefusalError(400, "invalid_json", "The body must be one JSON object.")
    options = {name: value for name, value in body.items() if value is not None and name != "stream_options"}
    field = "messages" if api == "chat" else "input"
    messages = options.pop(field, None)
    if api == "responses" and isinstance(messages, str):
        messages = [{"role": "user", "content": messages}]
    tools = options.pop("tools", [])
    for name, items in ((field, messages), ("tools", tools)):
        if not isinstance(items, list) or tables(items) != items or (name == "messages" and not items):
            raise RefusalError(400, "invalid_type", f"Set {name} to a list of objects.", name)
    for name in (*_LIMITS, "n"):
        if type(count := options.get(name, 1)) is not int or not 1 <= count <= 10_000_000:
            raise RefusalError(400, "invalid_value", f"Set {name} to a whole number above 0, or leave it out.", name)
    if api == "responses" and "messages" in options:
        raise RefusalError(400, "unknown_parameter", "This route takes input. Send messages to /chat/completions.")
    if options.pop("background", False):
        raise RefusalError(400, "unsupported_value", "A decision waits for its replies. Set background to false.")
    if limits := [options.pop(name) for name in _LIMITS if name in options]:
        options["max_tokens"] = limits[0]
    if api == "responses" and (instructions := options.pop("instructions", None)):
        messages = [{"type": INSTRUCTIONS, "role": "system", "content": instructions}, *messages]
    model, streams = options.pop("model", None), bool(options.pop("stream", False))
    return Asked(api, model, messages, tools, options, streams)


def body_for(api: Api, call: ModelCall) -> Json:
    """The reply in the client's form, which is the provider's own bytes where both use one API."""
    if call.error is not None:
        found = _STATUS.match(call.error)
        status = int(found[1]) if found else 504 if call.error == TIMED_OUT else 502
        refusal = RefusalError(status, "provider_error", call.error)
        refusal.body = call.reply if table(table(call.reply).get("error")) else refusal.body
        raise refusal
    body = as_json(call.reply)
    if api == "responses" and is_response(body):
        return table(body)
    body = completion_of(body) if is_response(body) else body
    if (message := message_of(body)) is None:
        raise RefusalError(502, "provider_error", "The provider's reply is not a chat completion.")
    message.pop(ITEMS, None)
    for index, request in enumerate(tables(message.get("tool_calls"))):
        request["id"] = request.get("id") or f"call_{index}"  # a client would make up a random one
        if function := table(request.get("function")):
            function["arguments"] = text_of(function.get("arguments") or "{}")
    return table(body) if api == "chat" else response_of(body, message, content_text(message.get("content")))


def stream_of(api: Api, body: Json) -> bytes:
    """Server-sent events that add up to the body. They go out together, once it is in the log."""
    if api == "chat":
        return "".join([*(f"data: {json_text(chunk)}\n\n" for chunk in _chunks(body)), "data: [DONE]\n\n"]).encode()
    events = (
        {"type": f"response.{kind}", "sequence_number": number} | fields
        for number, (kind, fields) in enumerate(_events(body))
    )
    return "".join(f"event: {event['type']}\ndata: {json_text(event)}\n\n" for event in events).encode()


def _chunks(completion: Json) -> Iterator[Json]:
    head = {name: value for name, value in completion.items() if name not in ("choices", "usage")}
    head["object"] = "chat.completion.chunk"
    choices = tables(completion["choices"])
    for index, choice in enumerate(choices):
        delta = {name: value for name, value in table(choice.get("message")).items() if value is not None}
        if "content" in delta:
            delta["content"] = content_text(delta["content"])
        if requests := tables(delta.pop("tool_calls", None)):
            delta["tool_calls"] = [request | {"index": place} for place, request in enumerate(requests)]
        said = {"index": index, "delta": {"role": "assistant"} | delta, "logprobs": choice.get("logprobs")}
        yield head | {"choices": [said | {"finish_reason": None}]}
        # The usage rides on a chunk with a choice, since a client that did not ask for it expects one in each.
        usage = {"usage": completion.get("usage")} if index == len(choices) - 1 else {}
        ending: Json = {"index": index, "delta": {}, "finish_reason": choice.get("finish_reason") or "stop"}
        yield head | {"choices": [ending]} | usage


def _events(response: Json) -> Iterator[tuple[str, Json]]:
    begun: Json = response | {"status": "in_progress", "output": [], "usage": None}
    yield "created", {"response": begun}
    yield "in_progress", {"response": begun}
    for index, item in enumerate(tables(response["output"])):
        place: Json = {"output_index": index, "item_id": item.get("id")}
        emptied: dict[Any, Json] = {
            "message": {"content": []},
            "function_call": {"arguments": ""},
            "reasoning": {"summary": []},
        }
        yield "output_item.added", {"output_index": index, "item": item | emptied.get(item.get("type"), {})}
        if item.get("type") == "function_call":
            yield "function_call_arguments.delta", place | {"delta": item.get("arguments")}
            yield "function_call_arguments.done", place | {key: item.get(key) for key in ("name", "arguments")}
        for number, part in enumerate(tables(item.get("content")) if item.get("type") == "message" else ()):
            yield from _part_events("content_part", part.get("type"), place | {"content_index": number}, part)
        for number, part in enumerate(tables(item.get("summary"))):
            within = place | {"summary_index": number}
            yield from _part_events("reasoning_summary_part", "reasoning_summary_text", within, part)
        yield "output_item.done", {"output_index": index, "item": item}
    status = response.get("status")
    yield status if status in ("incomplete", "failed") else "completed", {"response": response}


def _part_events(holder: str, kind: Any, place: Json, part: Json) -> Iterator[tuple[str, Json]]:
    key = "refusal" if kind == "refusal" else "text"
    yield f"{holder}.added", place | {"part": part | {key: ""}}
    yield f"{kind}.delta", place | {"delta": part.get(key), "logprobs": []}
    yield f"{kind}.done", place | {key: part.get(key), "logprobs": []}
    yield f"{holder}.done", place | {"part": part}
