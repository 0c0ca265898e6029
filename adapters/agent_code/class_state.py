"""A list in a class body is shared by every object of the class, so a copy of the object still writes to it."""

import copy
import inspect
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from backtape.adapters.agent_code.building import own_copy
from backtape.adapters.agent_code.capture import is_library

_CONTAINERS = (list, dict, set, deque, bytearray, np.ndarray)


def separate_copy(agent: object) -> object | None:
    """As `own_copy`, and with its own copy of what its class holds."""
    twin = own_copy(agent)
    if inspect.isclass(twin):
        return _with_own_state(twin)
    holder = twin.__self__ if inspect.ismethod(twin) else twin
    if (own := _with_own_state(type(holder))) is not type(holder):
        with suppress(TypeError):
            object.__setattr__(holder, "__class__", own)
    return twin


def _with_own_state(kind: type) -> type:
    """A subclass of the same name, or the class itself if it holds nothing that a run could change."""
    written = [base for base in kind.__mro__ if not is_library(base.__module__ or "__main__")]
    members = {name: value for base in reversed(written) for name, value in vars(base).items()}
    # `Agent.seen` and `self.seen` must stay one list, as they are in the stored code.
    class_names = {base.__name__ for base in written}
    by_class_name = {name for names in _names_used(members) if names & class_names for name in names}
    state = {
        name: value
        for name, value in members.items()
        if _can_change(value) and not name.startswith(("__", "_abc_")) and name not in by_class_name
    }
    if not state:
        return kind
    try:
        names = {"__module__": kind.__module__, "__qualname__": kind.__qualname__, "__slots__": ()}
        make: Any = type(kind)
        own: type = make(kind.__name__, (kind,), names | copy.deepcopy(state))
    except Exception:  # this ran the user's metaclass and reducers
        return kind
    return own


def _can_change(value: object) -> bool:
    """Containers, and Backtape's indicators."""
    return isinstance(value, _CONTAINERS) or type(value).__module__.startswith("backtape.engine.indicators")


def _names_used(members: dict[str, Any]) -> Iterator[set[str]]:
    for member in members.values():
        function = member.__func__ if isinstance(member, classmethod | staticmethod) else member
        if inspect.isfunction(function):
            yield {*function.__code__.co_names, *function.__code__.co_freevars}
