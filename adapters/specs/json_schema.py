"""The JSON Schema of a spec file, from the same types that check one."""

from typing import Any

import msgspec
from msgspec import inspect as types

from backtape.adapters.specs.schema import choices, options, type_info
from backtape.events.spec import Spec

_PLAIN: dict[type, dict[str, str]] = {
    types.BoolType: {"type": "boolean"},
    types.IntType: {"type": "integer"},
    types.FloatType: {"type": "number"},
    types.DecimalType: {"type": "number"},
    types.StrType: {"type": "string"},
    types.DateType: {"type": "string"},  # editors hand TOML's dates to a schema as text
    types.DateTimeType: {"type": "string"},
}
_LIMITS = {
    "ge": "minimum",
    "gt": "exclusiveMinimum",
    "le": "maximum",
    "lt": "exclusiveMaximum",
    "min_length": "minLength",
    "max_length": "maxLength",
}


def spec_schema() -> dict[str, Any]:
    """It covers keys, types and ranges. What depends on other keys or on the data is left to `backtape check`."""
    return {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Backtape spec", **_schema(type_info(Spec))}


def _schema(info: types.Type) -> dict[str, Any]:
    members: list[dict[str, Any]] = []
    for option in options(info):
        if not isinstance(option, types.NoneType) and (member := _member(option)) not in members:  # TOML has no null
            members.append(member)
    return members[0] if len(members) == 1 else {"anyOf": members}


def _member(info: types.Type) -> dict[str, Any]:
    if choices(info):
        return {"enum": list(choices(info))}
    if isinstance(info, types.StructType):
        return _table(info)
    if isinstance(info, types.DictType):
        return {"type": "object", "additionalProperties": _schema(info.value_type)}
    if isinstance(info, types.CollectionType):
        return {"type": "array", "items": _schema(info.item_type)}
    if isinstance(info, types.TupleType):
        count = len(info.item_types)
        return {"type": "array", "items": [*map(_schema, info.item_types)], "minItems": count, "maxItems": count}
    limits = {word: limit for name, word in _LIMITS.items() if (limit := getattr(info, name, None)) is not None}
    return _PLAIN.get(type(info), {}) | limits


def _table(info: types.StructType) -> dict[str, Any]:
    defaults = {field.encode_name: field.default for field in msgspec.structs.fields(info.cls)}
    properties = {field.encode_name: _schema(field.type) for field in info.fields}
    for name, default in defaults.items():
        if isinstance(default, str | int | float):
            properties[name]["default"] = default
    table = {"type": "object", "properties": properties, "additionalProperties": not info.forbid_unknown_fields}
    if summary := (info.cls.__doc__ or "").partition("\n")[0]:
        table["description"] = summary
    if required := [field.encode_name for field in info.fields if field.required]:
        table["required"] = required
    return table
