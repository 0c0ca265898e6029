"""The source of a live class or function, from its file or its notebook cell."""

import ast
import inspect
import linecache
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import CodeType, FunctionType
from typing import Any

from backtape.adapters.agent_code.source_files import parse
from backtape.adapters.agent_code.state import NotCapturedError

Node = ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda


@dataclass(frozen=True)
class Definition:
    node: Node
    source: str  # moved to the left margin
    scope: dict[str, Any]  # what the names in it mean now
    file: str | None
    lazy_annotations: bool


def find_definition(value: Any) -> Definition:
    functions = list(functions_in(value))
    filename, text, node, namespace = _locate(value, functions)
    own = [
        function
        for function in functions
        if function.__code__.co_filename == filename
        and _first_line(node) <= function.__code__.co_firstlineno <= (node.end_lineno or 0)
    ]
    on_disk = os.path.isfile(filename)
    if on_disk and not all(_is_current(function.__code__, text) for function in own):
        raise NotCapturedError(f"{os.path.basename(filename)} has changed since it was imported")
    # A class inside a function names its bases through locals that are gone by now.
    bases = value.__bases__ if isinstance(node, ast.ClassDef) else ()
    written = [base.id for base in getattr(node, "bases", ()) if isinstance(base, ast.Name)]
    scope = namespace | {base.__name__: base for base in bases if base.__name__ in written}
    for function in own:
        scope |= closure_of(function)
    lazy = any(isinstance(line, ast.ImportFrom) and line.module == "__future__" for line in _parsed(text).body)
    return Definition(node, _source_of(node, text), scope, filename if on_disk else None, lazy)


def closure_of(function: FunctionType) -> dict[str, Any]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            values[name] = cell.cell_contents
    return values


def wrapped_by(value: Any) -> list[Any]:
    """What a descriptor or a decorator's wrapper stands for."""
    if isinstance(value, property):
        return [part for part in (value.fget, value.fset, value.fdel) if part is not None]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    inner = None if inspect.isclass(value) else inspect.getattr_static(value, "__wrapped__", None)
    return [inner] if callable(inner) else []


def functions_in(value: Any) -> Iterator[FunctionType]:
    """The functions that the value's definition may have made, innermost first."""
    if inspect.isclass(value):
        for member in vars(value).values():
            if not inspect.isclass(member) or member.__qualname__.startswith(f"{value.__qualname__}."):
                yield from functions_in(member)
        return
    for inner in wrapped_by(value):
        yield from functions_in(inner)
    if isinstance(value, FunctionType):
        yield value
        # A decorator without functools.wraps keeps the method in its closure.
        yield from (held for held in closure_of(value).values() if isinstance(held, FunctionType))


def _locate(value: Any, functions: list[FunctionType]) -> tuple[str, str, Node, dict[str, Any]]:
    is_class = inspect.isclass(value)
    for function in functions if is_class else functions[:1]:
        code = function.__code__
        if is_class and not code.co_qualname.startswith(f"{value.__qualname__}."):
            continue
        text = "".join(linecache.getlines(code.co_filename, function.__globals__))
        nodes = [
            node
            for node in _named(text, value.__name__ if is_class else code.co_name, is_class)
            if _first_line(node) == code.co_firstlineno
            or (is_class and node.lineno <= code.co_firstlineno <= (node.end_lineno or 0))
        ]
        if len(nodes) == 1:
            return code.co_filename, text, nodes[0], function.__globals__
    if is_class and not any(
        one.__code__.co_qualname.startswith(f"{value.__qualname__}.") and one.__code__.co_filename != "<string>"
        for one in functions
    ):
        # With no method to point at its source, look in its module, or in the notebook's latest cells.
        namespace = vars(sys.modules[value.__module__]) if value.__module__ in sys.modules else {}
        file = namespace.get("__file__") or ""
        for text in ["".join(linecache.getlines(file)), *reversed(namespace.get("_ih", ()))]:
            if len(nodes := _named(text, value.__name__, is_class)) == 1:
                return file, text, nodes[0], namespace
    raise NotCapturedError(f"the source of {getattr(value, '__name__', type(value).__name__)} cannot be found")


@lru_cache(maxsize=16)
def _parsed(text: str) -> ast.Module:
    try:
        return parse(text)
    except (SyntaxError, ValueError):
        return ast.Module([], [])


def _named(text: str, name: str, is_class: bool) -> list[Node]:
    return [
        node
        for node in ast.walk(_parsed(text))
        if isinstance(node, Node)
        and isinstance(node, ast.ClassDef) == is_class
        and getattr(node, "name", "<lambda>") == name
    ]


def _first_line(node: Node) -> int:
    return min(part.lineno for part in [node, *getattr(node, "decorator_list", ())])


def _source_of(node: Node, text: str) -> str:
    if isinstance(node, ast.Lambda):
        return f"({ast.get_source_segment(text, node)})"
    lines = text.split("\n")
    margin = lines[node.lineno - 1][: node.col_offset]
    inside_strings = {
        number
        for part in ast.walk(node)
        if isinstance(part, ast.Constant | ast.JoinedStr)
        for number in range(part.lineno + 1, (part.end_lineno or 0) + 1)
    }
    return "\n".join(
        lines[number - 1] if number in inside_strings else lines[number - 1].removeprefix(margin)
        for number in range(_first_line(node), (node.end_lineno or 0) + 1)
    )


def _is_current(code: CodeType, text: str) -> bool:
    """Whether the text still compiles to the code that is running. pytest rewrites asserts, so it cannot say."""
    return "@pytest_ar" in code.co_names or code in _code_objects(text)


@lru_cache(maxsize=16)
def _code_objects(text: str) -> list[CodeType]:
    with warnings.catch_warnings(action="ignore"):
        found = [compile(text, "<source>", "exec", dont_inherit=True)]
    for code in found:
        found.extend(constant for constant in code.co_consts if isinstance(constant, CodeType))
    return found
