"""Finds dated tables that an agent holds. They bypass the time gate, so they can show it the future."""

import gc
import inspect
import re
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from backtape.adapters.agent_code.capture import is_library
from backtape.adapters.agent_code.definitions import closure_of, functions_in

_MOST_OBJECTS = 20_000
_MOST_ITEMS = 200  # of one container
_FEWEST_DATED_KEYS = 5  # fewer are settings, such as the days on which to rebalance
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_PLAIN = (str, bytes, int, float, bool, type(None))


@dataclass(frozen=True)
class DatedTable:
    name: str  # as the agent's code reaches it
    last_at: int


def dated_tables(agent: object) -> list[DatedTable]:
    """Among its attributes, and the variables that its code names."""
    found, waiting = [], deque([("self", agent)])
    seen: dict[int, object] = {}  # holds each, so that its id is not reused
    while waiting and len(seen) < _MOST_OBJECTS:
        name, value = waiting.popleft()
        if type(value) in _PLAIN or id(value) in seen:
            continue
        seen[id(value)] = value
        with suppress(Exception):  # users' objects may do anything when they are looked at
            if (last_at := _last_time(value)) is not None:
                found.append(DatedTable(name, last_at))
            else:
                waiting.extend(_parts(name, value))
    return found


def _parts(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        yield from ((f"{name}[{key!r:.40}]", value[key]) for key, _ in zip(value, range(_MOST_ITEMS), strict=False))
    elif isinstance(value, list | tuple | deque):
        yield from ((f"{name}[{index}]", item) for index, item in zip(range(_MOST_ITEMS), value, strict=False))
    elif isinstance(value, partial):
        yield from [(name, value.func), (name, value.args), *value.keywords.items()]
    elif isinstance(value, MethodType):
        yield from [("self", value.__self__), (name, value.__func__)]
    elif isinstance(value, FunctionType):
        yield from _variables(value) if _is_own(value) else ()
    elif inspect.isclass(value):
        for base in filter(_is_own, value.__mro__):
            yield from ((f"{base.__name__}.{key}", member) for key, member in vars(base).items() if key[:2] != "__")
            yield from ((name, function) for function in functions_in(base))
    elif not isinstance(value, ModuleType) and not type(value).__module__.startswith(("pandas", "numpy", "logging")):
        yield from ((f"{name}.{key}", member) for key, member in getattr(value, "__dict__", {}).items())
        if hasattr(type(value), "__slots__"):
            yield from ((f"a slot of {name}", member) for member in gc.get_referents(value))
        yield name, type(value)


def _variables(function: FunctionType) -> Iterator[tuple[str, Any]]:
    names = sorted(_names_in(function.__code__))
    scope = {name: function.__globals__[name] for name in names if name in function.__globals__} | closure_of(function)
    for name, value in scope.items():
        if isinstance(value, ModuleType) and not is_library(value.__name__):
            yield from ((f"{name}.{member}", vars(value)[member]) for member in names if member in vars(value))
        yield name, value
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    yield from ((f"a default of {function.__name__}", default) for default in defaults)


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _is_own(value: type | FunctionType) -> bool:
    return not is_library(value.__module__ or "__main__")


def _last_time(value: Any) -> int | None:
    if isinstance(value, np.ndarray):
        return _latest(value.ravel()) if value.dtype.kind == "M" else None
    if isinstance(value, dict) and len(value) >= _FEWEST_DATED_KEYS:
        last = next(reversed(value))
        keys = [key[-1] if _is_dated(last[-1]) else key[0] for key in value] if type(last) is tuple else list(value)
        return _latest(keys) if _is_dated(keys[-1]) else None
    pandas = sys.modules.get("pandas")
    if type(value).__module__.startswith("polars") and hasattr(value, "get_columns"):
        columns = [column.to_numpy() for column in value.get_columns() if column.dtype.is_temporal()]
    elif pandas and isinstance(value, pandas.DataFrame | pandas.Series):
        columns = [value.index.get_level_values(level) for level in range(value.index.nlevels)]
        columns += [column for _, column in value.items()] if isinstance(value, pandas.DataFrame) else []
    else:
        return None
    times = (_latest(column) for column in columns if len(column) and _is_dated(_last_item(column)))
    return next((at for at in times if at is not None), None)


def _last_item(column: Any) -> Any:
    return column.iloc[-1] if hasattr(column, "iloc") else column[-1]


def _is_dated(value: Any) -> bool:
    is_text = isinstance(value, str) and bool(_ISO_DATE.fullmatch(value))
    return is_text or isinstance(value, date | np.datetime64) or type(value).__name__ == "Period"


def _latest(times: Any) -> int | None:
    import pandas as pd

    latest = pd.Series(times).dropna().max()
    if pd.isna(latest):
        return None
    return int(pd.Timestamp(latest.start_time if isinstance(latest, pd.Period) else latest).timestamp() * 1000)
