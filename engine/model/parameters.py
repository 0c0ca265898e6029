"""Tools' parameters: their JSON Schema, and the check of a model's arguments.

Both end up in recorded requests, so neither may be worded by a library whose next version could word it otherwise.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal, NamedTuple

from backtape.engine.model.json_values import json_text, parse_json
from backtape.events.calls import Json
from backtape.events.errors import InputError

_BLANKS = ("", "null", "none")
_ZEROS = ("0", "0.0", "-0.0", "false", "{}")


class Parameter(NamedTuple):
    type: Literal["string", "number", "integer", "boolean", "object"]  # an object holds numbers
    description: str
    required: bool = False
    choices: tuple[str, ...] = ()
    most: int | None = None  # an integer's greatest value, or a string's greatest length
    may_be_zero: bool = False  # or else zero is a model's way to leave it out


class Tool(NamedTuple):
    description: str
    parameters: dict[str, Parameter]
    use: Callable[..., Any]  # takes the scene, and then the arguments by name

    def schema(self) -> Json:
        properties = {
            name: {"type": each.type, "description": each.description}
            | ({"enum": list(each.choices)} if each.choices else {})
            | ({"additionalProperties": {"type": "number"}} if each.type == "object" else {})
            for name, each in self.parameters.items()
        }
        required = [name for name, each in self.parameters.items() if each.required]
        return {"type": "object", "properties": properties, "required": required}

    def without_blanks(self, arguments: Json) -> Json:
        """Many models fill in every parameter, and write "" or 0 for those that they do not mean."""

        def is_blank(name: str, value: Any) -> bool:
            parameter = self.parameters.get(name, Parameter("number", ""))
            text = str(value).strip().lower()
            if parameter.required or parameter.type == "string":
                return not parameter.required and not text
            return text in _BLANKS or (not parameter.may_be_zero and text in _ZEROS)

        return {name: value for name, value in arguments.items() if not is_blank(name, value)}

    def checked(self, arguments: Json) -> Json:
        """Null stands for absent, and a number may come in quotes: models write both."""
        given = {name: value for name, value in arguments.items() if value is not None}
        if unknown := [name for name in given if name not in self.parameters]:
            known = ", ".join(self.parameters) or "none"
            raise InputError(f"{json_text(unknown[0][:80])} is not a parameter; the parameters are: {known}")
        if missing := [name for name, each in self.parameters.items() if each.required and name not in given]:
            raise InputError(f"{missing[0]} is required")
        return {name: _checked(name, self.parameters[name], value) for name, value in given.items()}


def offered(name: str, description: str, schema: Json) -> Json:
    return {"type": "function", "function": {"name": name, "description": description, "parameters": schema}}


def parse_arguments(text: str) -> Json:
    try:
        arguments = parse_json(text.strip() or "{}")
    except ValueError:
        raise InputError("the arguments are not valid JSON; call the tool again with one JSON object") from None
    if not isinstance(arguments, dict):
        raise InputError("the arguments must be one JSON object")
    return arguments


def _checked(name: str, parameter: Parameter, value: Any) -> Any:
    if parameter.type == "string":
        if not isinstance(value, str):
            raise InputError(f"{name} must be text")
        if parameter.choices and value.lower() not in parameter.choices:
            raise InputError(f"{name} must be one of: {', '.join(parameter.choices)}")
        if parameter.most and len(value) > parameter.most:
            raise InputError(f"{name} may be at most {parameter.most} characters long")
        return value.lower() if parameter.choices else value
    if parameter.type == "boolean":
        if str(value).lower() not in ("true", "false"):
            raise InputError(f"{name} must be true or false")
        return str(value).lower() == "true"
    if parameter.type == "object":
        with suppress(ValueError):
            value = parse_json(value) if isinstance(value, str) else value
        if not isinstance(value, dict):
            raise InputError(f"{name} must be an object with a number for each symbol")
        return {key: _checked(f"each of {name}", Parameter("number", ""), each) for key, each in value.items()}
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a number")
    if parameter.type == "number":
        return number
    most = parameter.most or 2**31
    if not number.is_integer() or not 1 <= number <= most:
        raise InputError(f"{name} must be a whole number from 1 to {most}")
    return int(number)
