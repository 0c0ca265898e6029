"""What a msgspec type accepts, in plain words, and where a stray key belongs."""

from collections.abc import Iterator
from difflib import get_close_matches
from functools import cache
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from msgspec import Struct
from msgspec import inspect as types
from msgspec.structs import fields, replace

from backtape.adapters.specs.values import shown
from backtape.events.errors import did_you_mean

_MAX_SECTION_DEPTH = 4
_WORDS: dict[type, str] = {
    types.BoolType: "true or false",
    types.IntType: "a whole number",
    types.FloatType: "a number",
    types.DecimalType: "a number",
    types.StrType: "text",
    types.DateType: "a date",
    types.DateTimeType: "a time",
    types.NoneType: "null",
    types.StructType: "a table",
    types.DictType: "a table",
}


@cache
def type_info(annotation: Any) -> types.Type:
    """msgspec's description of a type, made by parts where it refuses one, such as `date | str` or a huge bound."""
    try:
        return types.type_info(annotation)
    except (TypeError, ValueError):
        origin, arguments = get_origin(annotation), get_args(annotation)
        if origin in (Union, UnionType):
            return types.UnionType(tuple(map(type_info, arguments)))
        if origin is Annotated:
            inner = type_info(arguments[0])
            limits = {name: getattr(meta, name, None) for meta in arguments[1:] for name in inner.__struct_fields__}
            return replace(inner, **{name: limit for name, limit in limits.items() if limit is not None})
        if origin is list:
            return types.ListType(type_info(arguments[0]))
        if origin is tuple and arguments[-1] is ...:
            return types.VarTupleType(type_info(arguments[0]))
        if origin is dict:
            return types.DictType(type_info(arguments[0]), type_info(arguments[1]))
        if not (isinstance(annotation, type) and issubclass(annotation, Struct)):
            raise
    config = annotation.__struct_config__
    return types.StructType(
        annotation,
        tuple(types.Field(one.name, one.encode_name, type_info(one.type), one.required) for one in fields(annotation)),
        tag_field=config.tag_field,
        tag=config.tag,
        forbid_unknown_fields=config.forbid_unknown_fields,
    )


def options(info: types.Type) -> list[types.Type]:
    """The members of a union, or else the type alone, without the wrappers that carry descriptions."""
    if isinstance(info, types.Metadata):
        return options(info.type)
    if isinstance(info, types.UnionType):
        return [option for member in info.types for option in options(member)]
    return [info]


def choices(info: types.Type) -> tuple[Any, ...]:
    if isinstance(info, types.EnumType):
        return tuple(member.value for member in info.cls)
    return info.values if isinstance(info, types.LiteralType) else ()


def describe(info: types.Type) -> str:
    members = [option for option in options(info) if not isinstance(option, types.NoneType)] or [info]
    words: list[str] = []
    for option in members:
        if isinstance(option, types.CollectionType | types.TupleType):
            words.append("a list")
        else:
            words.extend(map(shown, choices(option)) if choices(option) else [_WORDS.get(type(option), "a value")])
    return " or ".join(dict.fromkeys(words))


def range_words(info: types.IntType | types.FloatType) -> str:
    bounds = (("above", info.gt), ("at least", info.ge), ("below", info.lt), ("at most", info.le))
    words = [
        f"{word} {bound:,{'d' if isinstance(bound, int) else '.16g'}}" for word, bound in bounds if bound is not None
    ]
    return " and ".join(words + ([f"a multiple of {info.multiple_of}"] if info.multiple_of else []))


def key_remedy(name: str, section: types.StructType, root: types.Type) -> str:
    """The same key in another section beats a near one in this section, which beats a near one elsewhere."""
    here = [field.encode_name for field in section.fields]
    homes: dict[str, str] = {}
    for home, key in _keys(root, "", _MAX_SECTION_DEPTH):
        if key not in here:
            homes.setdefault(key, f"under [{home}]" if home else "at the top level")
    if name in homes:
        return f"It belongs {homes[name]}."
    if not get_close_matches(name.lower(), here) and (nearest := get_close_matches(name.lower(), homes, 1, 0.75)):
        return f"Did you mean {nearest[0]!r}, {homes[nearest[0]]}?"
    return did_you_mean(name.lower(), here)


def _keys(info: types.Type, home: str, levels: int) -> Iterator[tuple[str, str]]:
    for option in options(info) if levels else ():
        if isinstance(option, types.CollectionType):
            yield from _keys(option.item_type, f"[{home}]" if home else "", levels - 1)
        elif isinstance(option, types.StructType):
            for field in option.fields:
                yield home, field.encode_name
                inner = f"{home.strip('[]')}.{field.encode_name}".lstrip(".")
                yield from _keys(field.type, inner, levels - 1)
