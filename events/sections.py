"""What the sections of a spec share, and what those of a logged config share."""

from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Struct

Positive = Annotated[float, Meta(gt=0, le=1e15)]
NonNegative = Annotated[float, Meta(ge=0, le=1e15)]

T = TypeVar("T")
S = TypeVar("S", bound=Struct)


class Section(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class Logged(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Its bytes are in the digest. Format 1's keys are `always` written, and a later key only when it is set."""

    def __post_init__(self) -> None:
        # msgspec leaves out only the very object that is the default, and one 0.0 is not another.
        for name, default in zip(reversed(self.__struct_fields__), reversed(self.__struct_defaults__), strict=False):
            if isinstance(default, str | float | int | tuple) and getattr(self, name) == default:
                msgspec.structs.force_setattr(self, name, default)


def always(default: T) -> T:
    """A default that is written like any other value, where a plain one would be left out."""
    return msgspec.field(default_factory=lambda: dict(default) if isinstance(default, dict) else default)  # type: ignore[return-value]


def later_keys(section: Logged) -> list[str]:
    """Those that are set, and that format 1 did not have."""
    return [
        field.name
        for field in msgspec.structs.fields(section)
        if not field.required and not _is_always(field) and getattr(section, field.name) != _default(field)
    ]


def converted(section: Struct, kind: type[S]) -> S:
    """A spec's section as it is logged, or the reverse: the keys that both have."""
    shared = {name: getattr(section, name) for name in kind.__struct_fields__ if name in section.__struct_fields__}
    return msgspec.convert(msgspec.to_builtins(shared), kind)


def _is_always(field: msgspec.structs.FieldInfo) -> bool:
    return field.default_factory not in (msgspec.NODEFAULT, dict, list)


def _default(field: msgspec.structs.FieldInfo) -> Any:
    return field.default_factory() if field.default is msgspec.NODEFAULT else field.default
