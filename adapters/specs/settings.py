"""Changes to a spec by dotted key, as `--set` and `--grid` give them."""

import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from msgspec import Struct
from msgspec import inspect as types

from backtape.adapters.data.keys import DATA_KEYS
from backtape.adapters.specs.conversion import fields_of
from backtape.adapters.specs.loading import checked_spec
from backtape.adapters.specs.schema import choices, key_remedy, options, type_info
from backtape.adapters.specs.values import MAX_DEPTH, shown
from backtape.events.errors import InputError
from backtape.events.model import ModelSpec
from backtape.events.spec import Spec

_PLACE = "settings"


def parse_setting(text: str) -> tuple[str, Any]:
    """Splits "agent.params.fast=20". The value is read as TOML, or else taken as plain text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip() or not value.strip():
        raise InputError(f"{shown(text)} is not a setting. Write KEY=VALUE, like broker.taker_bps=3.")
    return key.strip(), _parse_value(value)


def parse_values(text: str) -> list[Any]:
    """Splits "10,20,30" at the commas that are outside quotes and brackets."""
    pieces, depth, quote, escaped = [""], 0, "", False
    for character in text:
        if quote:
            quote = "" if character == quote and not escaped else quote
            escaped = quote == '"' and character == "\\" and not escaped
        elif character in "\"'" and (depth or not pieces[-1].strip()):
            quote = character
        elif character == "," and not depth:
            pieces.append("")
            continue
        else:
            depth += (character in "[{") - (character in "]}")
        pieces[-1] += character
    if quote or depth:
        raise InputError(f"{shown(text)} has an unmatched quote or bracket. Write values like 10,20,30.")
    if not all(piece.strip() for piece in pieces):
        raise InputError(f"{shown(text)} has an empty value. Write values like 10,20,30.")
    return [_parse_value(piece) for piece in pieces]


def with_settings(spec: Spec, settings: Mapping[str, Any], folder: Path | None = None) -> Spec:
    """A checked copy of the spec with the settings made. None, or the text "none", unsets an optional key."""
    data: Any = spec
    for key, value in [*_outdated(spec, settings), *settings.items()]:
        names = key.split(".")
        if not all(names) or len(names) > MAX_DEPTH:
            raise InputError(f"{_PLACE}: {shown(key)} is not a key. Write it like broker.taker_bps.")
        if len(names) > 2 and names[0] == "market" and names[1] in DATA_KEYS:
            names[2:] = [".".join(names[2:])]  # a symbol may hold a dot, as BRK.B does
        data = _changed(data, type_info(Spec), names, value, key)
    return checked_spec(data, folder or Path.cwd(), _PLACE)


def _outdated(spec: Spec, settings: Mapping[str, Any]) -> Iterator[tuple[str, None]]:
    """Unsets what was said of one model when the settings name another, or its costs would be the old one's."""
    models: dict[str, ModelSpec | None] = {f"models.{index}": each for index, each in enumerate(spec.models)}
    for place, model in (models | {"model": spec.model}).items():
        if model is None or settings.get(f"{place}.name", model.name) == model.name:
            continue
        was_free = model.usd_per_million_input == model.usd_per_million_output == 0
        stays_free = was_free and settings.get(f"{place}.base_url", model.base_url) == model.base_url
        prices = () if stays_free else ("usd_per_million_input", "usd_per_million_output")
        yield from ((f"{place}.{name}", None) for name in ("label", "knowledge_cutoff", *prices))


def _parse_value(text: str) -> Any:
    try:
        document = tomllib.loads(f"value = {text.strip()}\n")
        # In a list the comment would swallow the bracket, which tells "1 # of 2" from a number.
        tomllib.loads(f"value = [{text.strip()}]")
    except (ValueError, RecursionError):
        return text.strip()
    return document["value"]


def _is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.lower() == "none")


def _changed(current: Any, info: types.Type, names: list[str], value: Any, key: str) -> Any:
    """A copy of `current` with the value set at the end of `names`."""
    members = options(info)
    if not names:
        is_a_choice = isinstance(value, str) and any(value in choices(member) for member in members)
        optional = any(isinstance(member, types.NoneType | types.AnyType) for member in members)
        return None if _is_unset(value) and optional and not is_a_choice else value
    name, rest = names[0], names[1:]
    for member in members:
        if isinstance(member, types.StructType) and isinstance(current, Struct | Mapping | None):
            field = next((field for field in member.fields if field.encode_name == name), None)
            if field is None:
                raise InputError(f"{_PLACE}: {key} is not a known key. {_remedy(name, member, key)}")
            table = fields_of(current) if isinstance(current, Struct) else dict(current or {})
            return table | {name: _changed(table.get(name), field.type, rest, value, key)}
        if isinstance(member, types.DictType | types.AnyType) and isinstance(current, Mapping | None):
            table = dict(current or {})
            inner = member.value_type if isinstance(member, types.DictType) else member
            if rest or not _is_unset(value):
                table[name] = _changed(table.get(name), inner, rest, value, key)
            elif key.startswith("agent.params."):
                # Dropping a parameter would quietly bring back the class's default: stop=none must mean no stop.
                table[name] = value if isinstance(table.get(name), str) else None
            else:
                table.pop(name, None)
            return table
        if isinstance(member, types.CollectionType | types.AnyType) and isinstance(current, list | tuple):
            if not name.isdecimal() or int(name) >= len(current):
                raise InputError(f"{_PLACE}: {key}: the list has {len(current)} items. Number them from 0.")
            items = list(current)
            items[int(name)] = _changed(items[int(name)], getattr(member, "item_type", member), rest, value, key)
            return items
    parent = key.removesuffix("." + ".".join(names))
    raise InputError(f"{_PLACE}: {key}: {parent} is not a table, so it has no key {name!r}. Set {parent} itself.")


def _remedy(name: str, section: types.StructType, key: str) -> str:
    remedy = key_remedy(name, section, type_info(Spec))
    if remedy.startswith("Choose") and key in (name, f"agent.{name}"):
        return f"For a parameter of the agent, write agent.params.{name}. Otherwise: {remedy}"
    return remedy
