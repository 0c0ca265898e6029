"""A pydantic class as `response_format`: its schema goes out, and the reply comes back as an instance of it."""

import re
from typing import Any

from msgspec.structs import asdict

from backtape.engine.model.json_values import json_text
from backtape.engine.model.replies import CallFailedError, Reply
from backtape.events.calls import Json

_WRAPPING = re.compile(r"\A\s*(?:<think>.*?</think>)?\s*(?:```(?:json)?)?|```\s*\Z", re.DOTALL)


class ParsedReply(Reply, frozen=True, kw_only=True):
    parsed: Any


def response_format(shape: type) -> Json:
    if not hasattr(shape, "model_json_schema"):
        raise TypeError(f"response_format is a pydantic model's class or a dict, and {shape.__name__} is neither")
    schema = shape.model_json_schema()
    is_strict = all(each.get("additionalProperties", False) is False for each in _schemas_in(schema))
    if is_strict:  # providers hold a reply to a schema only if it allows no other key, and makes none optional
        for each in _schemas_in(schema):
            each.pop("default", None)
            if "$ref" in each:
                each.pop("description", None)
            if each.get("type") == "object":
                each |= {"additionalProperties": False, "required": list(each.get("properties", ()))}
    name = re.sub(r"[^A-Za-z0-9_-]", "_", shape.__name__)[:64]
    return {"type": "json_schema", "json_schema": {"name": name, "schema": schema, "strict": is_strict}}


def _schemas_in(schema: Any) -> list[Json]:
    if not isinstance(schema, dict):
        return []
    inner = [
        schema.get("items"),
        *(each for key in ("properties", "$defs") for each in schema.get(key, {}).values()),
        *(each for key in ("anyOf", "oneOf", "allOf", "prefixItems") for each in schema.get(key, ())),
    ]
    return [schema, *(found for each in inner for found in _schemas_in(each))]


def parsed_reply(reply: Reply, shape: Any) -> Reply:
    if reply.tool_calls:
        return reply
    try:
        return ParsedReply(**asdict(reply), parsed=shape.model_validate_json(_WRAPPING.sub("", reply.text)))
    except ValueError as error:
        # Only pydantic's codes go into the log: its sentences change between versions.
        faults: list[Json] = getattr(error, "errors", list)()[:3]
        told = "; ".join(f"{'.'.join(map(str, each['loc'])) or 'the text'}: {each['type']}" for each in faults)
        raise CallFailedError(f"The reply is not a valid {shape.__name__} ({told}).", json_text(reply.raw)) from None
