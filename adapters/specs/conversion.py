"""Data into msgspec Structs, with every problem named in plain words.

`msgspec.convert` stops at the first problem, speaks of types, lets NaN through and does not look inside a Struct that
was built in Python. So this walks msgspec's description of the type instead.
"""

import math
import operator
import re
from collections.abc import Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, TypeVar, cast
from uuid import UUID

import msgspec
from msgspec import inspect as types

from backtape.adapters.specs.schema import choices, describe, key_remedy, options, range_words, type_info
from backtape.adapters.specs.values import MAX_DEPTH, plain, shown
from backtape.events.errors import InputError, did_you_mean
from backtape.events.sections import Logged

T = TypeVar("T")

_MAX_PROBLEMS_SHOWN = 20
_SURROGATE = re.compile(r"[\ud800-\udfff]")  # allowed where a path may stand, since file names can hold one
_NATIVE: dict[type, Any] = {
    types.NoneType: type(None),
    types.BoolType: bool,
    types.StrType: str,
    types.DictType: Mapping,
    types.ListType: list | tuple,
    types.VarTupleType: list | tuple,
    types.TupleType: list | tuple,
    types.SetType: list | tuple | set | frozenset,
    types.FrozenSetType: list | tuple | set | frozenset,
}
_CONTAINERS: dict[type, Any] = {types.ListType: list, types.SetType: set, types.FrozenSetType: frozenset}
_LEFT_TO_MSGSPEC: dict[type, type] = {
    types.DateType: date,
    types.DateTimeType: datetime,
    types.TimeType: time,
    types.TimeDeltaType: timedelta,
    types.DecimalType: Decimal,
    types.UUIDType: UUID,
    types.BytesType: bytes,
}


def convert(data: Any, type: type[T], place: str) -> T:
    """`data` as a `type`, or one InputError that lists what is wrong. Values in `Any` fields are not copied."""
    walk = _Walk(type)
    value = walk.value(data, walk.root, "", 0)
    refuse(walk.found, place)
    return cast(T, value)


def problems(data: Any, type: Any, place: str) -> list[str]:
    walk = _Walk(type)
    walk.value(data, walk.root, "", 0)
    return [f"{place}: {problem}" for problem in walk.found]


def refuse(found: list[str], place: str) -> None:
    """Raises one error for all of the problems, if there are any."""
    if len(found) == 1:
        raise InputError(f"{place}: {found[0]}")
    if found:
        more = [f"and {len(found) - _MAX_PROBLEMS_SHOWN} more."] if len(found) > _MAX_PROBLEMS_SHOWN else []
        raise InputError("\n  ".join([f"{place}: {len(found)} problems.", *found[:_MAX_PROBLEMS_SHOWN], *more]))


def fields_of(struct: msgspec.Struct) -> dict[str, Any]:
    """A Struct's values under the names that a file would use."""
    pairs = zip(struct.__struct_encode_fields__, msgspec.structs.astuple(struct), strict=True)
    return {name: value for name, value in pairs if value is not msgspec.UNSET}


def _child(key: str, name: object) -> str:
    return f"{key}.{name}" if key else str(name)


def _fits(value: Any, info: types.Type) -> bool:
    """Whether the value is of the right kind. Its range is checked afterwards."""
    if isinstance(info, types.IntType | types.FloatType):
        whole = isinstance(value, int) or (isinstance(value, float) and value.is_integer())
        return not isinstance(value, bool) and (whole or (isinstance(value, float) and type(info) is types.FloatType))
    if isinstance(info, types.StructType):
        return isinstance(value, Mapping | Logged | info.cls)  # a run's `config.broker` serves as a spec's
    if isinstance(info, types.EnumType) and isinstance(value, info.cls):
        return True
    if choices(info):
        return any(isinstance(value, type(one)) and value == one for one in choices(info))
    if isinstance(info, types.CustomType):
        return isinstance(value, info.cls)
    return isinstance(info, types.AnyType) or isinstance(value, _NATIVE.get(type(info), ()))


class _Walk:
    def __init__(self, annotation: Any) -> None:
        self.root = type_info(annotation)
        self.found: list[str] = []

    def value(self, given: Any, info: types.Type, key: str, depth: int) -> Any:
        if depth > MAX_DEPTH:
            return self._fault(key, f"is nested more than {MAX_DEPTH} levels deep. Flatten it.")
        value = plain(given)
        if isinstance(value, float) and not math.isfinite(value):
            return self._fault(key, f"must be a finite number, not {value}.")
        if isinstance(value, str) and _SURROGATE.search(value) and not isinstance(info, types.AnyType):
            return self._fault(key, "holds half of a Unicode character, which cannot be stored. Remove it.")
        fitting = [option for option in options(info) if _fits(value, option)]
        match fitting[0] if fitting else None:
            case None:
                return self._other(given, info, key)
            case types.AnyType():
                return self._anything(given, key, depth)
            case types.StructType():
                return self._struct(value, [one for one in fitting if isinstance(one, types.StructType)], key, depth)
            case types.IntType() | types.FloatType() as number:
                return self._number(value, number, key)
            case types.StrType() as text:
                return self._text(value, text, key)
            case types.EnumType(cls=enum):
                return enum(value)
            case types.DictType() as table:
                return self._table(value, table, key, depth)
            case types.CollectionType() | types.TupleType() as collection:
                return self._items(value, collection, key, depth)
        return value

    def _fault(self, key: str, rule: str) -> Any:
        self.found.append(f"{key or 'the whole of it'} {rule}")

    def _other(self, given: Any, info: types.Type, key: str) -> Any:
        value = plain(given)
        for option in options(info):
            target = getattr(option, "cls", None) or _LEFT_TO_MSGSPEC.get(type(option))
            if target is None or isinstance(option, types.StructType):
                continue
            if isinstance(value, datetime) and target is datetime and getattr(option, "tz", None) is None:
                return value  # msgspec refuses subclasses, such as pandas' Timestamp
            try:
                return msgspec.convert(given if target is Decimal else value, target)
            except msgspec.ValidationError:
                continue
        return self._fault(key, f"must be {describe(info)}, not {shown(value)}.{_hint(value, info, key)}")

    def _anything(self, value: Any, key: str, depth: int) -> Any:
        if type(value) is dict:
            for name, item in value.items():
                self.value(item, types.AnyType(), _child(key, name), depth + 1)
        elif type(value) in (list, tuple):
            for index, item in enumerate(value):
                self.value(item, types.AnyType(), f"{key}[{index}]", depth + 1)
        return value

    def _number(self, value: float, info: types.IntType | types.FloatType, key: str) -> Any:
        rules = ((operator.gt, info.gt), (operator.ge, info.ge), (operator.lt, info.lt), (operator.le, info.le))
        inside = all(bound is None or holds(value, bound) for holds, bound in rules)
        if not inside or (info.multiple_of and value % info.multiple_of):
            return self._fault(key, f"must be {range_words(info)}, not {shown(value)}.")
        try:
            return int(value) if isinstance(info, types.IntType) else float(value) + 0.0  # adding turns -0.0 into 0.0
        except OverflowError:
            return self._fault(key, "is too large a number.")

    def _text(self, value: str, info: types.StrType, key: str) -> Any:
        self._length(len(value), info, key, "characters")
        if info.pattern and not re.search(info.pattern, value):
            self._fault(key, f"must match the pattern {info.pattern}, which {shown(value)} does not.")
        return str.__str__(value)

    def _length(self, length: int, info: types.Type, key: str, unit: str) -> None:
        least, most = getattr(info, "min_length", None), getattr(info, "max_length", None)
        if least is not None and length < least:
            self._fault(key, f"must have at least {least} {unit}, not {length}." if least > 1 else "must not be empty.")
        if most is not None and length > most:
            self._fault(key, f"must have at most {most:,} {unit}, not {length:,}.")

    def _table(self, value: Mapping[Any, Any], info: types.DictType, key: str, depth: int) -> Any:
        self._length(len(value), info, key, "keys")
        table = {}
        for name, item in value.items():
            checked = self.value(name, info.key_type, f"each key of {key or 'the table'}", depth + 1)
            table[checked] = self.value(item, info.value_type, _child(key, name), depth + 1)
        return table

    def _items(self, value: Any, info: types.CollectionType | types.TupleType, key: str, depth: int) -> Any:
        kinds = info.item_types if isinstance(info, types.TupleType) else (info.item_type,) * len(value)
        if len(kinds) != len(value):
            return self._fault(key, f"must have {len(kinds)} items, not {len(value)}.")
        self._length(len(value), info, key, "items")
        items = [self.value(item, kinds[index], f"{key}[{index}]", depth + 1) for index, item in enumerate(value)]
        return _CONTAINERS.get(type(info), tuple)(items)

    def _struct(self, value: Any, candidates: list[types.StructType], key: str, depth: int) -> Any:
        given = dict(value) if isinstance(value, Mapping) else fields_of(value)
        info = candidates[0]
        if info.tag_field is not None:
            tag = given.pop(info.tag_field, info.tag if len(candidates) == 1 else None)
            tagged = [candidate for candidate in candidates if candidate.tag == tag]
            if not tagged:
                tags = " or ".join(shown(candidate.tag) for candidate in candidates)
                rule = f"is missing. Set it to {tags}." if tag is None else f"must be {tags}, not {shown(tag)}."
                return self._fault(_child(key, info.tag_field), rule)
            info = tagged[0]
        found_before = len(self.found)
        known = {field.encode_name for field in info.fields}
        for name in given:
            if name not in known and info.forbid_unknown_fields:
                self._fault(_child(key, name), f"is not a known key. {key_remedy(str(name), info, self.root)}")
        arguments = {}
        for field in info.fields:
            inner = _child(key, field.encode_name)
            if field.encode_name in given:
                arguments[field.name] = self.value(given[field.encode_name], field.type, inner, depth + 1)
            elif field.required:
                self._fault(inner, f"is missing. Add it, as {describe(field.type)}.")
        if len(self.found) > found_before:
            return None
        try:
            return info.cls(**arguments)
        except (TypeError, ValueError) as error:  # raised by the Struct's own __post_init__
            self.found.append(f"{key}: {error}" if key else str(error))
            return None


def _hint(value: Any, info: types.Type, key: str) -> str:
    members = options(info)
    words = [choice for option in members for choice in choices(option) if isinstance(choice, str)]
    if isinstance(value, str):
        if words and (remedy := did_you_mean(value.lower(), words)).endswith("?"):
            return f" {remedy}"
        if not words and re.fullmatch(r"true|false|[-+]?[0-9][0-9_.e]*", value):
            return " Leave out the quotes."
    elif isinstance(value, Mapping) and any(isinstance(option, types.CollectionType) for option in members):
        return f" In TOML, write [[{key}]] with two brackets."
    elif isinstance(value, int | float) and [type(option) for option in members][:1] == [types.StrType]:
        return " Put it in quotes, with its unit if it has one."
    return ""
