"""The two recorded calls that any agent can make: to the run's model, and to a function of its own."""

import re
from collections.abc import Callable, Mapping, Sequence
from inspect import isawaitable
from typing import Any

from msgspec.structs import replace

from backtape.engine.failures import DecisionError, describe
from backtape.engine.model.decision_calls import calls_of
from backtape.engine.model.json_values import as_json
from backtape.engine.model.ports import Outside
from backtape.engine.model.replies import CallFailedError, Reply, reply_of
from backtape.engine.model.structured import parsed_reply, response_format
from backtape.engine.recording import Recorder
from backtape.events.calls import Json, ModelCall, ModelRequest, ToolCall
from backtape.events.model import RESERVED_OPTIONS, ModelConfig

_LIKE_A_KEY = re.compile(r"\b(?:sk|gsk|xai|hf)[-_][\w*-]{8,}|(?<=Bearer )\S+|\bAIza[\w-]{20,}")


class UnknownModelError(DecisionError):
    """The agent asked for a model that the spec does not have."""


def whole_request(model: ModelConfig, messages: list[Json], tools: list[Json], options: Json) -> ModelRequest:
    usual: Json = {"max_tokens": model.max_output_tokens}
    if model.temperature is not None:
        usual["temperature"] = model.temperature
    return ModelRequest(model=model.name, messages=messages, tools=tools, options=usual | model.options | options)


def equipment(recorder: Recorder) -> tuple[Outside, ModelConfig]:
    outside = recorder.outside
    if outside is None or (model := outside.configs[recorder.forks].model) is None:
        raise DecisionError("ctx.model needs a model. Add a [model] section to the spec.")
    return outside, model


def request_to(
    recorder: Recorder, name: object, messages: list[Json], tools: list[Json], options: Json
) -> ModelRequest:
    """For the model with this key or name. A name that a fork has replaced stands for the model in its place."""
    outside, main = equipment(recorder)
    models: dict[str | None, ModelConfig] = {None: main, **main.named}  # type: ignore[dict-item]
    keys: dict[object, str | None] = {None: None}
    for earlier in filter(None, (config.model for config in outside.configs[: recorder.forks + 1])):
        keys |= {model.name: key for key, model in reversed(earlier.named.items()) if key in models}
        keys[earlier.name] = None
    keys |= {key: key for key in main.named}
    if not isinstance(name, str | None) or name not in keys:
        known = ", ".join(map(repr, [main.name, *main.named]))
        raise UnknownModelError(
            f"This run has no model {str(name)[:200]!r}, only {known}. "
            "Ask for one of those, set model.name to it, or add it under [model.named.NAME]."
        )
    return replace(whole_request(models[keys[name]], messages, tools, options), named=keys[name])


async def call_in_turn(recorder: Recorder, whole: ModelRequest) -> ModelCall:
    """The request is plain JSON, and the dicts in it are never changed afterwards."""
    endpoint = equipment(recorder)[0].endpoint
    question = _unanswered(recorder, whole)
    return await recorder.call(
        lambda: replace(question, request=recorder.conversation.shortened(whole)),
        lambda asked: endpoint.complete(asked, whole),
    )


async def call_side_by_side(recorder: Recorder, whole: ModelRequest) -> ModelCall:
    endpoint = equipment(recorder)[0].endpoint
    return await calls_of(recorder).ask(_unanswered(recorder, whole), lambda asked: endpoint.complete(asked, whole))


def _unanswered(recorder: Recorder, whole: ModelRequest) -> ModelCall:
    return ModelCall(at=recorder.desk.view.at, request=whole, input_tokens=None, output_tokens=None, cost_usd=None)


async def ask_model(
    recorder: Recorder, messages: str | Sequence[Any], tools: Sequence[Any], options: Mapping[str, Any]
) -> Reply:
    """`ctx.model`."""
    if not recorder.desk.view.market.rules.overlapping_calls:
        checked = checked_request(messages, tools, options)
        return reply_of(await call_in_turn(recorder, whole_request(equipment(recorder)[1], *checked)))
    options = dict(options)
    name, shape = options.pop("model", None), options.get("response_format")
    if isinstance(shape, type):
        options["response_format"] = response_format(shape)
    whole = request_to(recorder, name, *checked_request(messages, tools, options))
    reply = reply_of(await call_side_by_side(recorder, whole))
    return parsed_reply(reply, shape) if isinstance(shape, type) else reply


def checked_request(
    messages: str | Sequence[Any], tools: Sequence[Any], options: Mapping[str, Any]
) -> tuple[list[Json], list[Json], Json]:
    """An agent's own arguments, as `whole_request` takes them."""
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

    question = ToolCall(at=at, name=as_json(name), arguments=arguments, result=None, outside=True)
    if recorder.desk.view.market.rules.overlapping_calls:
        call = await calls_of(recorder).run(question, perform)
    else:
        call = await recorder.call(lambda: question, perform)
    if call.error is not None:
        raise CallFailedError(f"{call.name} failed: {call.error}")
    return as_json(call.result)
