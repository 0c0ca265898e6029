"""Tools' parameters: their JSON Schema, and the check of a model's arguments.

Both end up in recorded requests, so neither may be worded by a library whose next version could word it otherwise.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from backtape.engine.model.json_values import json_text, parse_json
from backtape.events.calls import Json
from backtape.events.errors import InputError


class Parameter(NamedTuple):
    type: Literal["string", "number", "integer"]
    description: str
    required: bool = False
    choices: tuple[str, ...] = ()
    most: int | None = None  # an integer's greatest value, or a string's greatest length


class Tool(NamedTuple):
    description: str
    parameters: dict[str, Parameter]
    use: Callable[..., Any]  # takes the scene, and then the arguments by name

    def schema(self) -> Json:
        properties = {
            name: {"type": each.type, "description": each.description}
            | ({"enum": list(each.choices)} if each.choices else {})
            for name, each in self.parameters.items()
        }
        required = [name for name, each in self.parameters.items() if each.required]
        return {"type": "object", "properties": properties, "required": required}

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
