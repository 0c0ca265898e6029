"""Checks that captured source makes what is live. Source alone misses `Agent.period = 50` run after the class."""

import inspect
import re
from types import FunctionType
from typing import Any

from backtape.adapters.agent_code.definitions import closure_of, wrapped_by
from backtape.adapters.agent_code.state import fingerprint

# Kept by abc, enum and typing, and derived from the rest of the class.
_BOOKKEEPING = re.compile(r"_abc_impl|_is_(runtime_)?protocol|_[a-z]\w*[a-z]_|__annotate\w*")


def first_difference(live: Any, built: Any, place: str, seen: set[int]) -> str | None:
    """The dotted name of the first part that differs."""
    if live is built or id(live) in seen:
        return None
    if type(live).__name__ != type(built).__name__:
        return place
    if inspect.isdatadescriptor(live) and not wrapped_by(live):
        return None
    if not (inspect.isclass(live) or isinstance(live, FunctionType) or wrapped_by(live)):
        return None if fingerprint(live) == fingerprint(built) else place
    seen.add(id(live))
    live_parts, built_parts = _parts(live), _parts(built)
    if isinstance(live, FunctionType):
        # What was a local of an enclosing function is a global in the copy, and was captured by value.
        live_cells, built_cells = closure_of(live), closure_of(built)
        shared = [name for name in built_cells if name in live_cells and not name.startswith("_")]
        live_parts |= {f" ({name})": live_cells[name] for name in shared}
        built_parts |= {f" ({name})": built_cells[name] for name in shared}
    for part in live_parts | built_parts:
        if part not in live_parts or part not in built_parts:
            return place + part
        if difference := first_difference(live_parts[part], built_parts[part], place + part, seen):
            return difference
    return None


def _parts(value: Any) -> dict[str, Any]:
    if inspect.isclass(value):
        members = {
            f".{name}": member
            for name, member in vars(value).items()
            if not _BOOKKEEPING.fullmatch(name) and (not name.startswith("__") or isinstance(member, FunctionType))
        }
        return members | {"": [base.__name__ for base in value.__mro__]}
    parts: dict[str, Any] = {" " * index: inner for index, inner in enumerate(wrapped_by(value))}
    if isinstance(value, FunctionType):
        attributes = {name: item for name, item in vars(value).items() if not name.startswith("__")}
        parts["()"] = (value.__code__.co_qualname.rpartition("<locals>.")[2], attributes)
        parts["'s defaults"] = (value.__defaults__, value.__kwdefaults__)
    return parts
