"""Reading a chat completion. Live and replayed replies both come through here."""

from typing import Any

from msgspec import Struct

from backtape.engine.failures import DecisionError
from backtape.engine.model.json_values import as_json, text_of
from backtape.engine.model.responses_api import completion_of, is_response
from backtape.events.calls import Json, ModelCall

_CUT_SHORT = {
    "length": "The reply was cut off at the limit on its tokens. Raise model.max_output_tokens.",
    "content_filter": "The provider's content filter stopped the reply.",
    "error": "The provider failed part of the way through the reply.",
}


class CallFailedError(DecisionError):
    """A model or other recorded call failed. Unless the agent catches it, the decision fails."""


class ToolRequest(Struct, frozen=True):
    id: str
    name: str
    arguments: str  # JSON text as the model wrote it, which may be malformed


class Reply(Struct, frozen=True, kw_only=True):
    """What a model answered to `ctx.model`."""

    text: str
    reasoning: str
    tool_calls: tuple[ToolRequest, ...]
    message: Json  # untouched: some providers refuse a conversation that does not bring it back whole
    raw: Json

    @property
    def parsed(self) -> Any:
        """The instance of the pydantic class that was given as `response_format`, or else None."""
        return None


def message_of(body: Any) -> Json | None:
    message = _choice(body).get("message")
    return message if isinstance(message, dict) else None


def reply_of(call: ModelCall, may_be_empty: bool = False) -> Reply:
    """Raises `CallFailedError` for anything that could otherwise pass for a decision to hold."""
    reply = read_reply(as_json(call.reply))  # a copy, since the agent may change it
    if call.error:
        problem = call.error
    elif reply is None:
        problem = "The reply is not a chat completion."
    elif cut := _CUT_SHORT.get(str(_choice(call.reply).get("finish_reason"))):
        problem = cut
    elif not (reply.text.strip() or reply.tool_calls or (may_be_empty and not reply.message.get("refusal"))):
        problem = "The model declined to answer." if reply.message.get("refusal") else "The reply is empty."
    else:
        return reply
    raise CallFailedError(problem, None if call.reply is None else text_of(call.reply))


def read_reply(body: Any) -> Reply | None:
    if (message := message_of(body)) is None:
        return None
    requests = message.get("tool_calls") or []
    if not isinstance(requests, list) or not all(isinstance(request, dict) for request in requests):
        return None
    return Reply(
        text=content_text(message.get("content")),
        reasoning=content_text(message.get("reasoning_content") or message.get("reasoning"))
        or content_text(message.get("reasoning_details")),
        tool_calls=tuple(_tool_request(request, index) for index, request in enumerate(requests)),
        message=message,
        raw=body,
    )


def content_text(content: Any) -> str:
    """Content is text, or a list of parts."""
    if isinstance(content, list):
        texts = (part.get("text") or part.get("summary") if isinstance(part, dict) else part for part in content)
        return "\n".join(text for text in texts if isinstance(text, str))
    return content if isinstance(content, str) else ""


def _choice(body: Any) -> Json:
    if is_response(body):
        body = completion_of(body)
    choices = body.get("choices") if isinstance(body, dict) else None
    return choices[0] if isinstance(choices, list) and choices and isinstance(choices[0], dict) else {}


def _tool_request(request: Json, index: int) -> ToolRequest:
    function = request["function"] if isinstance(request.get("function"), dict) else {}
    return ToolRequest(
        id=text_of(request.get("id") or f"call_{index}"),
        name=text_of(function.get("name") or ""),
        arguments=text_of(function.get("arguments") or "{}"),
    )
