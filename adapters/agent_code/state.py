"""Live values as Python statements that make them again.

It follows pickle's `__reduce_ex__` protocol, but the result can be read, and equal values give equal text whatever
the hash seed or the sharing of strings.
"""

import copyreg
import inspect
import math
import os
import re
from collections.abc import Callable
from typing import Any

from backtape.adapters.agent_code.bundle import MAX_BUNDLE_BYTES

_SECRET_NAME = re.compile("KEY|TOKEN|SECRET|PASSWORD|CREDENTIAL", re.IGNORECASE)
_MIN_SECRET_LENGTH = 8
_PICKLE_PROTOCOL = 4


class NotCapturedError(Exception):
    """Why a live agent cannot be stored faithfully."""


class StateWriter:
    def __init__(self, refer: Callable[[Any], str]) -> None:
        """`refer` gives the expression for a class, function, module or named singleton."""
        self.statements: list[str] = []
        self._refer = refer
        self._variables: dict[int, tuple[str, object]] = {}  # holds the value too, so that its id is not reused
        self._size = 0
        self._secrets = {
            value: name
            for name, value in sorted(os.environ.items())
            if _SECRET_NAME.search(name) and len(value) >= _MIN_SECRET_LENGTH
        }

    def expression(self, value: Any) -> str:
        """Statements that must run first are added to `statements`."""
        kind = type(value)
        if id(value) in self._variables:
            return self._variables[id(value)][0]
        if value is None or value is ... or kind in (bool, int, float, str, bytes):
            return self._literal(value)
        if kind is tuple:
            return f"({self._listed(value)}{',' * (len(value) == 1)})"
        if kind in (set, frozenset):
            made = f"{kind.__name__}([{self._listed(sorted(value, key=fingerprint))}])"
            return made if kind is frozenset else self._variable(value, made)
        if kind in (list, dict):
            name = self._variable(value, repr(kind()))
            if value:
                filling = f"extend([{self._listed(value)}])" if kind is list else f"update({self._table(value)})"
                self.statements.append(f"{name}.{filling}")
            return name
        if value is os.environ:
            raise NotCapturedError("it holds the process's environment, which may contain secrets")
        if inspect.isclass(value) or inspect.isfunction(value) or inspect.ismodule(value):
            return self._refer(value)
        return self._reduced(value)

    def _literal(self, value: Any) -> str:
        self._size += len(value) if isinstance(value, str | bytes) else 2
        if self._size > MAX_BUNDLE_BYTES:
            raise too_much_state()
        if isinstance(value, str):
            for secret, name in self._secrets.items():
                if secret in value:
                    raise NotCapturedError(f"it holds the value of {name}, and a log must not hold a secret")
        return f"float('{value}')" if isinstance(value, float) and not math.isfinite(value) else ascii(value)

    def _listed(self, values: Any) -> str:
        return ", ".join([self.expression(value) for value in values])

    def _table(self, table: Any) -> str:
        return "{" + ", ".join([f"{self.expression(key)}: {self.expression(table[key])}" for key in table]) + "}"

    def _variable(self, value: object, expression: str) -> str:
        name = f"_value_{len(self._variables)}"
        self._variables[id(value)] = (name, value)
        self.statements.append(f"{name} = {expression}")
        return name

    def _reduced(self, value: Any) -> str:
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            recipe: Any = reducer(value) if reducer else value.__reduce_ex__(_PICKLE_PROTOCOL)
        except Exception:
            raise NotCapturedError(f"it holds a {type(value).__name__}, which cannot be copied") from None
        if isinstance(recipe, str):
            return self._refer(value)
        make, arguments, state, items, pairs, set_state = (*recipe, None, None, None, None)[:6]
        name = self._variable(value, f"{self.expression(make)}({self._listed(arguments)})")
        if items is not None and (listed := self._listed(items)):
            self.statements.append(f"{name}.extend([{listed}])")
        for key, item in pairs or ():
            self.statements.append(f"{name}[{self.expression(key)}] = {self.expression(item)}")
        if state is not None:
            self._set_state(value, name, state, set_state)
        return name

    def _set_state(self, value: object, name: str, state: Any, set_state: object) -> None:
        if set_state is not None:
            self.statements.append(f"{self.expression(set_state)}({name}, {self.expression(state)})")
        elif hasattr(value, "__setstate__"):
            self.statements.append(f"{name}.__setstate__({self.expression(state)})")
        else:
            attributes, slots = state if isinstance(state, tuple) else (state, None)
            if attributes:
                self.statements.append(f"{name}.__dict__.update({self._table(attributes)})")
            for slot, item in (slots or {}).items():
                self.statements.append(f"object.__setattr__({name}, {slot!r}, {self.expression(item)})")


def too_much_state() -> NotCapturedError:
    return NotCapturedError(f"its code and the data that it holds exceed {MAX_BUNDLE_BYTES:,} bytes")


def fingerprint(value: object) -> str:
    """Text that is equal for equal values. Classes and functions count by name alone."""
    writer = StateWriter(lambda named: getattr(named, "__name__", type(named).__name__))
    expression = writer.expression(value)
    return "\n".join([*writer.statements, expression])
