"""The two recorded calls that any agent can make: to the run's model, and to a function of its own."""

import re
from collections.abc import Callable, Mapping, Sequence
from inspect import isawaitable
from typing import Any

from msgspec.structs import replace

from backtape.engine.failures import DecisionError, describe
from backtape.engine.model.conversation import body_of
from backtape.engine.model.json_values import as_json
from backtape.engine.model.replies import CallFailedError, Reply, reply_of
from backtape.engine.recording import Recorder
from backtape.events.calls import Json, ModelCall, ModelRequest, ToolCall
from backtape.events.model import RESERVED_OPTIONS, ModelConfig

_LIKE_A_KEY = re.compile(r"\b(?:sk|gsk|xai|hf)[-_][\w*-]{8,}|(?<=Bearer )\S+|\bAIza[\w-]{20,}")


def whole_request(model: ModelConfig, messages: list[Json], tools: list[Json], options: Json) -> ModelRequest:
    usual: Json = {"max_tokens": model.max_output_tokens}
    if model.temperature is not None:
        usual["temperature"] = model.temperature
    return ModelRequest(model=model.name, messages=messages, tools=tools, options=usual | model.options | options)


async def call_model(recorder: Recorder, at: int, messages: list[Json], tools: list[Json], options: Json) -> Reply:
    """The arguments are plain JSON, and the dicts in them are never changed afterwards."""
    outside = recorder.outside
    if outside is None or (model := outside.configs[recorder.forks].model) is None:
        raise DecisionError("ctx.model needs a model. Add a [model] section to the spec.")
    whole = whole_request(model, list(messages), tools, options)

    def ask() -> ModelCall:
        request = recorder.conversation.shortened(whole)
        return ModelCall(at=at, request=request, input_tokens=None, output_tokens=None, cost_usd=None)

    return reply_of(await recorder.call(ask, lambda question: outside.endpoint.complete(question, body_of(whole))))


def checked_request(
    messages: str | Sequence[Any], tools: Sequence[Any], options: Mapping[str, Any]
) -> tuple[list[Json], list[Json], Json]:
    """An agent's own arguments, as `call_model` takes them."""
    if reserved := [name for name in options if name in RESERVED_OPTIONS and name != "max_tokens"]:
        raise TypeError(f"ctx.model does not take {reserved[0]}")
    limit = options.get("max_tokens", 1)
    if type(limit) is not int or limit < 1:
        raise TypeError(f"max_tokens must be a whole number above 0, not {limit!r}")
    listed = as_json([{"role": "user", "content": messages}] if isinstance(messages, str) else messages)
    if not listed or not isinstance(listed, list) or not all(isinstance(message, dict) for message in listed):
        raise TypeError('ctx.model takes a prompt, or a list of messages like {"role": "user", "content": "..."}')
    offered = as_json(list(tools))
    if not all(isinstance(tool, dict) for tool in offered):
        raise TypeError('each tool is a dict like {"type": "function", "function": {...}}')
    return listed, offered, as_json(dict(options))


async def call_function(
    recorder: Recorder, at: int, name: str, function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    if not isinstance(name, str) or not callable(function):
        raise TypeError('ctx.record takes a name and then a function, as in ctx.record("search", search, "BTC")')
    try:
        arguments = as_json({"args": args, "kwargs": kwargs}, sort=True)
    except TypeError as error:
        raise TypeError(f"ctx.record logs its function's arguments, but {error}; bind that one in a lambda") from None

    async def perform(question: ToolCall) -> ToolCall:
        try:
            result = function(*args, **kwargs)
            return replace(question, result=as_json(await result if isawaitable(result) else result))
        except (Exception, SystemExit) as error:
            return replace(question, error=_LIKE_A_KEY.sub("<secret>", describe(error)))

    call = await recorder.call(
        lambda: ToolCall(at=at, name=as_json(name), arguments=arguments, result=None, outside=True), perform
    )
    if call.error is not None:
        raise CallFailedError(f"{call.name} failed: {call.error}")
    return as_json(call.result)
